package ratelimit

import (
	"context"
	"slices"
	"time"

	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/store"
)

// alwaysCharged reports whether an item is owed its amount even by a request that is denied.
func alwaysCharged(it item) bool {
	return it.limit != nil && it.limit.AlwaysCharge && !it.Throttle && it.Amount > 0
}

// chargeDenied charges a denied plan's always_charge limits. It is an op of its
// own, after the last attempt, so that a request that took several is charged once.
func (s *scope) chargeDenied(ctx context.Context, r *Request, p *plan, way *leeway, tried attempt) (err error) {
	owed := plan{selection: selection{subjects: p.subjects}}
	for _, it := range p.Items {
		if alwaysCharged(it) {
			owed.Items = append(owed.Items, it)
		}
	}
	if len(owed.Items) == 0 || r.DryRun {
		return nil
	}
	op := s.moveByAmounts(owed.Items, s.now)
	if r.IdempotencyKey != "" {
		once := s.idempotency("denied check", r.IdempotencyKey, &owed)
		if err = once.guard(op, memo{Time: s.now}, idempotencyTTL); err != nil {
			return err
		}
	}
	result, err := s.apply(ctx, op, &tried)
	if err != nil {
		s.storeFailed(ctx, err) // the denial stands
		return nil
	}
	if result.Outcome != store.Applied {
		return nil
	}
	s.denials.forgetCharged(op)
	for i := range p.Items {
		if it := &p.Items[i]; alwaysCharged(*it) {
			if it.regardless = true; it.denies() {
				it.wait = max(it.wait, way.waitOnceCharged(*it))
			}
		}
	}
	return nil
}

// waitOnceCharged returns how long the same request would be denied, now that this one counts too.
func (w *leeway) waitOnceCharged(it item) time.Duration {
	it.level.Used = it.level.Used.Add(it.Amount)
	if it.Shape == policy.Rolling {
		it.level.Leaving = append(slices.Clip(it.level.Leaving), store.Departure{Amount: it.Amount, After: it.End.Sub(w.now)})
	}
	w.markDenied(&it, it.reason)
	return it.wait
}
