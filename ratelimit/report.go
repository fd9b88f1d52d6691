package ratelimit

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/quotaweir/quotaweir/internal/bound"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/store"
)

// Report charges work that has happened, past any limit, or settles a
// reservation. Settling is safe to repeat, and with no usage it frees the slots
// and keeps the estimate.
//
// It stops when ctx ends. To finish after a caller has hung up, pass
// [context.WithoutCancel].
func (e *Engine) Report(ctx context.Context, r *Report) (*Receipt, error) {
	descriptors := r.Descriptors
	if len(descriptors) == 0 {
		descriptors = []Descriptor{{Attributes: r.Attributes, Usage: r.Usage}}
	}
	if err := checkBounds(descriptors, r.IdempotencyKey, nil); err != nil {
		return nil, err
	}
	if r.Reservation != "" || r.Job != "" {
		var usage Usage
		for i := range descriptors {
			usage = mergeUsage(usage, descriptors[i].Usage)
		}
		receipt, err := e.settle(ctx, r, usage)
		if r.Reservation == "" && errors.Is(err, ErrUnknownReservation) {
			return new(Receipt), nil
		}
		return receipt, err
	}

	s, err := e.open(r.Domain)
	if err != nil {
		return nil, err
	}
	defer s.close()
	if len(r.Descriptors) > 1 {
		descriptors = s.format.join(r.Descriptors)
	}
	var p plan
	if p.subjects, err = s.identify(ctx, descriptors, admission{}); err != nil {
		return nil, asError(err)
	}
	for i := range p.subjects {
		p.subjects[i].Report, p.subjects[i].Steps = true, r.Steps
	}
	receipt := new(Receipt)
	how := pricing{at: s.now, forgives: func(err error) bool { return receipt.skip(r, err) }}
	if !r.At.IsZero() {
		how.at = r.At
	}
	p.selection, err = s.selectItems(p.subjects, how)
	if err = cmp.Or(err, bound.Counters(len(p.Items))); err != nil {
		return nil, asError(err)
	}
	if len(p.Items) == 0 {
		return receipt, nil
	}
	return s.report(ctx, r, &p, s.now.Sub(how.at), receipt)
}

// skip reports whether r goes on without a limit that cannot be keyed or priced.
func (c *Receipt) skip(r *Report, cause error) bool {
	if r.Partial {
		c.Skipped = append(c.Skipped, cause.Error())
	}
	return r.Partial
}

// report charges a plan for work that happened some time ago, and completes its receipt.
func (s *scope) report(ctx context.Context, r *Report, p *plan, ago time.Duration, receipt *Receipt) (_ *Receipt, err error) {
	for i := range p.Items {
		it := &p.Items[i]
		if r.Refund {
			it.Amount = -it.Amount
		}
		if it.Shape == policy.Rate && it.Tally == "" && ago > it.Per {
			it.Amount = 0 // a bucket has no past, and this would have drained by now
		}
	}
	op := s.moveByAmounts(p.Items, s.now)
	var once *idempotency
	if r.IdempotencyKey != "" {
		once = s.idempotency("report", r.IdempotencyKey, p)
		if err = once.guard(op, memo{Time: s.now, Plan: *p}, max(r.KeepKey, idempotencyTTL)); err != nil {
			return nil, err
		}
	}
	result, err := s.store.Apply(ctx, op)
	// After a lost reply, the caller can find out by sending it again with its key.
	if err != nil && s.goesLocal(ctx, err) && !errors.Is(err, store.ErrUncertain) {
		receipt.Degraded = true
		result, err = s.local.apply(ctx, op, true)
	}
	if err != nil {
		return nil, s.reportFailed(ctx, err)
	}
	if result.Outcome == store.Replayed {
		first, err := once.replay(s.domain, &result)
		if err != nil {
			return nil, err
		}
		*p, op = first.Plan, s.moveByAmounts(first.Plan.Items, first.Time)
	}
	s.denials.forgetCharged(op)
	receipt.Limits = statuses(p.Items, op, &result)
	return receipt, nil
}

// moveByAmounts returns an op that moves each item by its amount, with no ceiling.
func (s *scope) moveByAmounts(items []item, now time.Time) *store.Op {
	op := s.newOp(now)
	for i := range items {
		op.Charges = append(op.Charges, items[i].charge(now, items[i].Amount, ""))
	}
	return op
}

func (e *Engine) reportFailed(ctx context.Context, err error) error {
	e.storeFailed(ctx, err)
	return unavailable(err)
}

// join merges those with equal attributes, so that meters which
// arrive apart, such as input and output tokens, are priced together.
func (native) join(descriptors []Descriptor) (merged []Descriptor) {
	for _, d := range descriptors {
		at := slices.IndexFunc(merged, func(m Descriptor) bool {
			return m.Override == nil && d.Override == nil && sameAttributes(m.Attributes, d.Attributes)
		})
		if at < 0 {
			merged = append(merged, d)
		} else {
			merged[at].Usage = mergeUsage(merged[at].Usage, d.Usage)
		}
	}
	return merged
}

func sameAttributes(a, b policy.Attributes) bool {
	differs := func(x policy.Attribute) bool { return a.Get(x.Name) != b.Get(x.Name) }
	return !slices.ContainsFunc(a, differs) && !slices.ContainsFunc(b, differs)
}

// mergeUsage keeps the larger amount of a meter that both name. It writes to neither.
func mergeUsage(a, b Usage) Usage {
	if len(a) == 0 {
		return b
	}
	merged := maps.Clone(a)
	for meter, spend := range b {
		merged[meter] = max(merged[meter], spend)
	}
	return merged
}
