package ratelimit_test

import (
	"context"
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/ratelimit"
)

const alwaysPolicy = `
domain: d
limits:
  - {name: budget, key: [team], quota: 100, per: day, always_charge: true}
  - {name: calls, key: [user], quota: 100, per: day}
  - {name: bucket, key: [pipe], rate: 100, per: 100s, always_charge: true}
  - {name: slowed, key: [slow], quota: 10, per: day, always_charge: true, over: {action: throttle, rate: 1, per: hour}}
`

func spending(attributes, amounts string) *ratelimit.Request {
	return &ratelimit.Request{Attributes: attrs(attributes), Usage: usage(amounts)}
}

func (r *rig) judged(t *testing.T, request *ratelimit.Request, want ratelimit.Verdict) *ratelimit.Decision {
	t.Helper()
	d, err := r.Check(t.Context(), request)
	if err != nil || d.Verdict != want {
		t.Fatalf("%v: got %+v, %v", request.Attributes, d, err)
	}
	return d
}

func TestAlwaysCharge(t *testing.T) {
	onEachStore(t, alwaysPolicy, func(t *testing.T, r *rig) {
		r.judged(t, spending("team=a user=u", "cost=0"), ratelimit.Allow)
		if d := r.judged(t, spending("team=a user=u", "cost=150"), ratelimit.Deny); used(d.Limits) != "budget:150 calls:0" {
			t.Errorf("the denial shows %s", used(d.Limits))
		}
		r.judged(t, spending("team=a user=u", "cost=0"), ratelimit.Deny)
		r.judged(t, spending("team=a user=u", "cost=7"), ratelimit.Deny) // the denial is remembered by now
		r.status("team=a user=u", "budget:157 calls:0")

		// Another limit's denial charges it too, but neither a dry run nor a repeat does.
		r.judged(t, spending("user=v", "cost=100"), ratelimit.Allow)
		dry, keyed := spending("team=b user=v", "cost=5"), spending("team=b user=v", "cost=5")
		dry.DryRun, keyed.IdempotencyKey = true, "once"
		for _, request := range []*ratelimit.Request{dry, keyed, keyed} {
			r.judged(t, request, ratelimit.Deny)
		}
		r.status("team=b", "budget:5")

		// A request that takes two attempts is charged once, whether it passes or not.
		r.judged(t, spending("slow=s", "cost=20"), ratelimit.Allow)
		r.judged(t, spending("slow=s", "cost=20"), ratelimit.Deny)
		r.status("slow=s", "slowed:40")

		r.judged(t, spending("pipe=p", "cost=80"), ratelimit.Allow)
		if d := r.judged(t, spending("pipe=p", "cost=80"), ratelimit.Deny); d.RetryAfter != 140*time.Second {
			t.Errorf("a bucket at 160 of 100 has room for 80 after 140 s, not %v", d.RetryAfter)
		}

		// Envoy gives up on a call at the stream's end after 20 ms.
		gone, hangUp := context.WithCancel(t.Context())
		hangUp()
		_, _ = r.Check(gone, spending("team=c", "cost=150"))
		r.status("team=c", "budget:150")
	})
}
