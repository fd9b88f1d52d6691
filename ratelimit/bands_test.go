package ratelimit_test

import (
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/ratelimit"
)

const prices = `
domain: ai
prices:
  large: {input: 2, output: 10, cached_input: 1}
  small: {input: 1, output: 1}
  tiny: {input: 0.1, output: 0.1}
`

func TestFallbackChains(t *testing.T) {
	onEachStore(t, prices+`
limits:
  - {name: large, match: {model: large}, meter: spend, quota: 10, per: day, over: {action: fallback_model, model: small}}
  - {name: small, match: {model: small}, meter: spend, quota: 1, per: day, over: {action: fallback_model, model: tiny}}
  - {name: tiny, match: {model: tiny}, meter: spend, quota: 0.1, per: day, over: {action: fallback_model, model: large}}
`, func(_ *testing.T, r *rig) {
		const request = "model=large | output_tokens=1000000"
		r.check(request, "allow large:10")
		r.check(request, "allow fallback_model by=large model=small small:1")
		r.check(request, "allow fallback_model by=small model=tiny tiny:0.1")
		r.check(request, "deny block over_limit by=tiny retry=12h0m0s tiny:0.1")
		r.status("model=large", "large:10")
	})
}

func TestADenialAfterAFallbackWaitsForEitherModel(t *testing.T) {
	r := newRig(t, prices+`
limits:
  - {name: large, match: {model: large}, quota: 2, per: hour, over: {action: fallback_model, model: small}}
  - {name: small, match: {model: small}, quota: 1, per: month}
`)
	r.check("model=large | cost=2", "allow large:2")
	r.check("model=large | cost=2", "deny block over_limit by=small retry=1h0m0s small:0")
	r.check("model=large | cost=3", "deny block too_large by=small small:0")
	r.check("model=large", "allow fallback_model by=large model=small small:1")
	r.check("model=large", "deny block over_limit by=small retry=1h0m0s small:1")
}

func TestAGuessAloneMeetsNoFullThrottle(t *testing.T) {
	r := newRig(t, prices+"limits: [{name: q, meter: tokens, quota: 100, per: day, over: {action: throttle, model: small, rate: 0, per: hour}}]")
	request := ask("model=large | input_tokens=10 output_tokens=1024")
	request.Least = usage("input_tokens=10")
	r.expect(request, "allow q:1034")
}

func TestFallbackIsCheckedByEveryLimit(t *testing.T) {
	onEachStore(t, prices+`
limits:
  - {name: team, key: [team], meter: spend, quota: 5, per: day, over: {action: fallback_model, model: small}}
  - {name: org, meter: spend, quota: 2, per: day}
`, func(_ *testing.T, r *rig) {
		r.check("team=a model=large | output_tokens=1000000", "allow fallback_model by=team model=small team:1 org:1")
		r.check("team=a model=large | output_tokens=1000000", "allow fallback_model by=team model=small team:2 org:2")
		r.check("team=a model=large | output_tokens=1000000", "deny block over_limit by=org retry=12h0m0s team:2 org:2")
	})
}

func TestAThrottleHoldsAfterItsLimitNoLongerMatches(t *testing.T) {
	onEachStore(t, prices+`
limits:
  - {name: large, match: {model: large}, quota: 0, per: day, over: {action: throttle, model: small, rate: 1, per: second, delay: 1s}}
`, func(_ *testing.T, r *rig) {
		r.check("model=large", "allow throttle by=large model=small")
		r.check("model=large", "delay throttle by=large delay=1s model=small")
		r.check("model=large", "deny throttle over_limit by=large retry=1s")
	})
}

func TestSlotsNeedAPromisedReport(t *testing.T) {
	onEachStore(t, `
domain: d
limits:
  - {name: slots, key: [user], concurrency: 1, lease: 10s}
  - {name: q, key: [team], quota: 0, per: day, over: {action: throttle, concurrency: 1}}
`, func(t *testing.T, r *rig) {
		silent := ask("user=a team=a")
		silent.NoReport = true
		r.expect(silent, "allow throttle by=q max=1 q:1")
		if d := r.expect(silent, "allow throttle by=q max=1 q:2"); d.Reservation != "" {
			t.Error("a caller that will not report got a reservation")
		}

		d := r.check("user=a team=a", "allow throttle by=q max=1 slots:1 q:3")
		r.pass(time.Second)
		r.check("user=a", "deny block over_limit by=slots retry=9s slots:1")
		r.check("team=a", "deny throttle over_limit by=q retry=4m59s max=1 q:3")
		r.expectReport(&ratelimit.Report{Reservation: d.Reservation}, "slots:0 q:3")
		r.check("user=a team=a", "allow throttle by=q max=1 slots:1 q:4")
		r.expectReport(&ratelimit.Report{Reservation: d.Reservation}, "slots:1 q:4")
	})
}

func TestAGuessAloneNeverBlocks(t *testing.T) {
	onEachStore(t, "{domain: d, limits: [{name: q, meter: tokens, quota: 100, per: day}]}", func(_ *testing.T, r *rig) {
		guess := func(input string) *ratelimit.Request {
			request := ask("| output_tokens=1024 input_tokens=" + input)
			request.Least, request.Reserve = usage("input_tokens="+input), true
			return request
		}
		r.expect(guess("101"), "deny block too_large by=q q:0")
		d := r.expect(guess("10"), "allow q:1034")
		r.expect(guess("10"), "deny block over_limit by=q retry=12h0m0s q:1034")
		r.expectReport(&ratelimit.Report{Reservation: d.Reservation, Usage: usage("output_tokens=5")}, "q:15")
	})
}

const budget = prices + `
limits:
  - {name: spend, key: [team], meter: spend, quota: 100, per: day}
  - {name: calls, key: [team], quota: 1000, per: 30d, rolling: true}
`

func reserve(text string) *ratelimit.Request {
	request := ask(text)
	request.Reserve = true
	return request
}

func TestAReservationIsSettledOnceInItsOwnWindow(t *testing.T) {
	onEachStore(t, budget, func(t *testing.T, r *rig) {
		d := r.expect(reserve("team=a model=large | input_tokens=1000000 output_tokens=5000000"), "allow spend:52 calls:1")
		for i := range d.Reservation {
			altered := d.Reservation[:i] + string(d.Reservation[i]^1) + d.Reservation[i+1:]
			if _, err := r.Report(t.Context(), &ratelimit.Report{Reservation: altered, Usage: usage("spend=0")}); !errors.Is(err, ratelimit.ErrUnknownReservation) {
				t.Fatalf("altered at %d: got %v, want ErrUnknownReservation", i, err)
			}
		}
		r.pass(12*time.Hour + time.Second)
		r.check("team=a model=large | spend=7", "allow spend:7 calls:2")

		other := r.replica(budget, false)
		other.expectReport(&ratelimit.Report{Reservation: d.Reservation, Attributes: attrs("model=tiny"), Usage: usage("output_tokens=1000000 cost=4")}, "spend:12 calls:5")
		r.expectReport(&ratelimit.Report{Reservation: d.Reservation, Usage: usage("spend=0 cost=0")}, "spend:12 calls:5")
		r.status("team=a", "spend:7 calls:5")

		late := r.expect(reserve("team=a"), "allow spend:7 calls:6")
		r.pass(24*time.Hour + time.Second)
		if _, err := r.Report(t.Context(), &ratelimit.Report{Reservation: late.Reservation}); !errors.Is(err, ratelimit.ErrUnknownReservation) {
			t.Errorf("after a day: got %v, want ErrUnknownReservation", err)
		}
	})
}

func TestSettledInputReplacesItsCachedPart(t *testing.T) {
	r := newRig(t, budget)
	d := r.expect(reserve("team=a model=large | input_tokens=3000000 cached_input_tokens=2000000"), "allow spend:4 calls:1")
	r.expectReport(&ratelimit.Report{Reservation: d.Reservation, Usage: usage("input_tokens=500000")}, "spend:1 calls:1")
}

func TestASettlementCorrectsMetersDerivedFromAnEstimate(t *testing.T) {
	r := newRig(t, `
domain: d
meters: {credits: usage.tokens * 2}
limits: [{name: credits, meter: credits, quota: 1000, per: day}]`)
	d := r.expect(reserve("| tokens=100"), "allow credits:200")
	r.expectReport(&ratelimit.Report{Reservation: d.Reservation, Usage: usage("input_tokens=300 output_tokens=100")}, "credits:800")
}

func TestTokensAloneAreNeverFree(t *testing.T) {
	r := newRig(t, budget)
	estimated := r.expect(reserve("team=a model=large | spend=2"), "allow spend:2 calls:1")
	r.expectReport(&ratelimit.Report{Reservation: estimated.Reservation, Usage: usage("tokens=9")}, "spend:2 calls:1")

	unestimated := r.expect(reserve("team=a model=large"), "allow spend:2 calls:2")
	for _, report := range []*ratelimit.Report{
		{Attributes: attrs("team=a model=large"), Usage: usage("tokens=9")},
		{Reservation: unestimated.Reservation, Usage: usage("tokens=9")},
	} {
		if _, err := r.Report(t.Context(), report); !errors.Is(err, ratelimit.ErrInvalid) || !strings.Contains(err.Error(), "tokens alone") {
			t.Errorf("got %v, want ErrInvalid for tokens alone", err)
		}
	}
	r.expectReport(&ratelimit.Report{Reservation: unestimated.Reservation, Usage: usage("input_tokens=500000")}, "spend:3 calls:2")
}

func TestParallelReservationsDoNotOvershoot(t *testing.T) {
	onEachStore(t, budget, func(t *testing.T, r *rig) {
		replicas := []*rig{r, r.replica(budget, true)}
		var (
			admitted atomic.Int64
			wg       sync.WaitGroup
		)
		for i := range 5 {
			wg.Go(func() {
				if d, err := replicas[i%2].Check(t.Context(), reserve("team=a | spend=58")); err == nil && d.Verdict == ratelimit.Allow {
					admitted.Add(1)
				}
			})
		}
		if wg.Wait(); admitted.Load() != 1 {
			t.Errorf("%d admitted, want 1", admitted.Load())
		}
		r.status("team=a", "spend:58 calls:1")
	})
}

func TestReports(t *testing.T) {
	onEachStore(t, budget, func(t *testing.T, r *rig) {
		team := attrs("team=a model=large")
		r.expectReport(&ratelimit.Report{Descriptors: []ratelimit.Descriptor{
			{Attributes: team, Usage: usage("input_tokens=1000000")},
			{Attributes: attrs("model=large team=a"), Usage: usage("output_tokens=20000000")},
		}}, "spend:202 calls:0")
		r.expectReport(&ratelimit.Report{Attributes: team, Usage: usage("output_tokens=1000000 cost=1"), Refund: true}, "spend:192 calls:0")

		unpriced := &ratelimit.Report{Attributes: attrs("team=a model=other"), Usage: usage("input_tokens=5 cost=2")}
		if _, err := r.Report(t.Context(), unpriced); !errors.Is(err, ratelimit.ErrInvalid) {
			t.Errorf("got %v, want ErrInvalid", err)
		}
		unpriced.Partial = true
		if got := r.expectReport(unpriced, "calls:2").Skipped; len(got) != 1 || !strings.Contains(got[0], "price") {
			t.Errorf("skipped %q, want the missing price", got)
		}

		r.expectReport(&ratelimit.Report{Attributes: team, Usage: usage("spend=1 cost=1"), At: start.AddDate(0, 0, -29)}, "spend:0 calls:3")
		r.status("team=a", "spend:192 calls:3")
		r.pass(48 * time.Hour)
		r.status("team=a", "spend:0 calls:2")
	})
}
