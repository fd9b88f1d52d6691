package ratelimit_test

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/ratelimit"
)

const twoLimits = `
limits:
  - {name: q, key: [user], quota: 3, per: day}
  - {name: b, key: [org], rate: 3, per: 3s}
domain: d
`

func TestOnStoreError(t *testing.T) {
	r := newRig(t, twoLimits)
	r.store.down.Store(true)
	r.check("user=a", "allow degraded")
	if _, err := r.Report(t.Context(), &ratelimit.Report{Attributes: attrs("user=a"), Usage: usage("cost=1")}); !errors.Is(err, ratelimit.ErrUnavailable) {
		t.Errorf("got %v, want ErrUnavailable", err)
	}
	r = r.replica(twoLimits+"on_store_error: deny", false)
	r.check("user=a", "deny block store_unavailable retry=1s degraded")
	r.check("other=a", "allow")
}

func TestLocalKeepsLimitingAndCatchesUp(t *testing.T) {
	onEachStore(t, twoLimits+"on_store_error: local", func(t *testing.T, r *rig) {
		r.check("user=a", "allow q:1")
		r.store.down.Store(true)
		d := r.expect(reserve("user=a org=o | cost=3"), "allow degraded q:3 b:3")
		r.check("user=a", "deny block over_limit by=q retry=12h0m0s degraded q:3")
		if err := r.Sync(t.Context()); !errors.Is(err, errDown) {
			t.Fatalf("got %v, want the store's error", err)
		}
		r.pass(time.Second)

		r.store.down.Store(false)
		r.store.dropReplies.Store(true)
		if err := r.Sync(t.Context()); err == nil {
			t.Fatal("a lost reply gave no error")
		}
		r.store.dropReplies.Store(false)
		r.sync()
		r.status("user=a org=o", "q:4 b:2")

		r.expectReport(&ratelimit.Report{Reservation: d.Reservation, Usage: usage("cost=2")}, "q:2 b:1")
		r.sync()
		r.status("user=a org=o", "q:3 b:1")
	})
}

func TestLocalNeverResendsWhatMayHaveCounted(t *testing.T) {
	r := newRig(t, twoLimits+"on_store_error: local")
	r.store.dropReplies.Store(true)
	r.check("user=a", "allow degraded q:1")
	r.store.dropReplies.Store(false)
	r.sync()
	r.status("user=a", "q:1")
}

func TestAReservationWhoseReplyWasLostCanBeSettled(t *testing.T) {
	r := newRig(t, twoLimits)
	r.store.dropReplies.Store(true)
	d := r.expect(reserve("user=a | cost=3"), "allow degraded")
	r.store.dropReplies.Store(false)
	r.expectReport(&ratelimit.Report{Reservation: d.Unconfirmed, Usage: usage("cost=1")}, "q:1")

	r.store.down.Store(true)
	if d := r.expect(reserve("user=a | cost=1"), "allow degraded"); d.Unconfirmed != "" {
		t.Errorf("a check that never reached the store may have reserved %q", d.Unconfirmed)
	}
}

func TestDenialsAreRemembered(t *testing.T) {
	other := newRig(t, twoLimits)
	r := other.replica(twoLimits, true)
	asks := func(want int64, do func()) {
		t.Helper()
		before := r.store.applied.Load()
		if do(); r.store.applied.Load()-before != want {
			t.Fatalf("the store was asked %d times, want %d", r.store.applied.Load()-before, want)
		}
	}
	r.check("user=a | cost=2", "allow q:2")
	asks(1, func() {
		for range 100 {
			r.check("user=a | cost=2", "deny block over_limit by=q retry=12h0m0s q:2")
		}
	})
	asks(0, func() {
		brief := ask("user=a org=o | cost=3")
		brief.HeadlineOnly = true
		r.expect(brief, "deny block over_limit by=q retry=12h0m0s q:2")
	})
	asks(1, func() { r.check("user=a org=o | cost=2", "deny block over_limit by=q retry=12h0m0s q:2 b:0") })
	r.check("user=a", "allow q:3")

	refund := &ratelimit.Report{Attributes: attrs("user=a"), Usage: usage("cost=1"), Refund: true}
	r.check("user=a", "deny block over_limit by=q retry=12h0m0s q:3")
	r.expectReport(refund, "q:2")
	r.check("user=a", "allow q:3")

	r.check("user=a", "deny block over_limit by=q retry=12h0m0s q:3")
	other.expectReport(refund, "q:2")
	r.pass(time.Second)
	r.check("user=a", "allow q:3")

	r.check("user=a", "deny block over_limit by=q retry=11h59m59s q:3")
	if _, err := r.SetSize(t.Context(), ratelimit.Counter{Key: attrs("user=a")}, 4*amount.One); err != nil {
		t.Fatal(err)
	}
	r.check("user=a", "allow q:4")

	r.check("org=o | cost=3", "allow b:3")
	r.pass(400 * time.Millisecond)
	r.check("org=o", "deny block over_limit by=b retry=600ms b:2.6")
	r.pass(599 * time.Millisecond)
	asks(0, func() { r.check("org=o", "deny block over_limit by=b retry=1ms b:2.001") })
	r.pass(time.Millisecond)
	r.check("org=o", "allow b:3")
}

func TestRefusingForOverloadIsADenialThatIsNotDegraded(t *testing.T) {
	r := newRig(t, twoLimits)
	d := r.Refuse(r.Policy().Domain("d"), fmt.Errorf("%w: no room for the body", ratelimit.ErrOverloaded))
	if d.Verdict != ratelimit.Deny || d.Reason != ratelimit.Overloaded || d.Degraded || d.RetryAfter != time.Second {
		t.Errorf("got %+v", d)
	}
}
