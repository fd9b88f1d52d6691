package ratelimit_test

import (
	"errors"
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/ratelimit"
)

const servedPolicy = `
domain: ai
prices:
  small: {input: 1000000, output: 0}
  large: {input: 10000000, output: 0, variants: [{service_tier: flex, input: 5000000}]}
  local: {input: 0, output: 0}
limits:
  - {name: spend, meter: spend, quota: 100, per: year}
  - {name: slots, concurrency: 9}`

func (r *rig) reserve(request, want string) string {
	r.t.Helper()
	asked := ask(request)
	asked.Reserve = true
	return r.expect(asked, want).Reservation
}

func TestASettlementFollowsWhatServed(t *testing.T) {
	onEachStore(t, servedPolicy, func(_ *testing.T, r *rig) {
		r.expectReport(&ratelimit.Report{
			Reservation: r.reserve("model=small | input_tokens=9", "allow spend:9 slots:1"),
			Attributes:  attrs("served_model=large service_tier=flex"), Usage: usage("input_tokens=2"),
		}, "spend:10 slots:0")
		r.expectReport(&ratelimit.Report{
			Reservation: r.reserve("model=small | input_tokens=9 cache_write_tokens=9", "allow spend:19 slots:1"),
			Attributes:  attrs("model=large"), Usage: usage("input_tokens=2"),
		}, "spend:12 slots:0")
	})
}

func TestAModelPricedAtNothingPassesASpentBudget(t *testing.T) {
	onEachStore(t, servedPolicy, func(t *testing.T, r *rig) {
		r.expectReport(&ratelimit.Report{Usage: usage("spend=150")}, "spend:150 slots:0")
		if d, err := r.Check(t.Context(), ask("model=small | input_tokens=0")); err != nil || d.Verdict != ratelimit.Deny {
			t.Fatalf("a model with a price: %v, %v", d, err)
		}
		free := ask("model=local | input_tokens=9")
		free.IdempotencyKey = "once"
		r.expect(free, "allow spend:150 slots:1")
		r.expectReport(&ratelimit.Report{
			Reservation: r.expect(free, "allow spend:150 slots:1").Reservation,
			Attributes:  attrs("served_model=small"), Usage: usage("input_tokens=2"),
		}, "spend:152 slots:0")
	})
}

func TestAJobIsSettledOnceOnAnyReplica(t *testing.T) {
	onEachStore(t, servedPolicy, func(t *testing.T, r *rig) {
		reservation := r.reserve("model=small | input_tokens=9", "allow spend:9 slots:1")
		r.expectReport(&ratelimit.Report{Reservation: reservation, Job: "a"}, "spend:9 slots:0")
		r.pass(time.Hour)
		other := r.replica(servedPolicy, false)
		other.expectReport(&ratelimit.Report{Job: "b", Usage: usage("input_tokens=50")}, "")
		other.expectReport(&ratelimit.Report{Job: "a", Attributes: attrs("served_model=large"), Usage: usage("input_tokens=2")}, "spend:20")
		if _, err := r.Report(t.Context(), &ratelimit.Report{Job: "a", Usage: usage("input_tokens=50")}); err != nil {
			t.Fatal(err)
		}
		r.status("", "spend:20 slots:0")
	})
}

func TestACallThatAwaitsTheCatalogueIsToldToTryAgain(t *testing.T) {
	r := newRig(t, "domain: ai\nllm: {catalog: 'https://prices.example'}\nlimits: [{name: spend, meter: spend, quota: 1, per: day}]")
	if d, err := r.Check(t.Context(), ask("model=m | input_tokens=1")); err != nil || d.Verdict != ratelimit.Deny || d.Reason != ratelimit.StoreUnavailable {
		t.Errorf("a check: %+v, %v", d, err)
	}
	_, err := r.Report(t.Context(), &ratelimit.Report{Attributes: attrs("model=m"), Usage: usage("input_tokens=1"), Partial: true})
	if !errors.Is(err, ratelimit.ErrUnavailable) {
		t.Errorf("a report: %v", err)
	}
}
