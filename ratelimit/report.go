package ratelimit

import (
	"context"
	"maps"
	"slices"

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
	if err := checkBounds(descriptors, r.IdempotencyKey); err != nil {
		return nil, err
	}
	if r.Reservation != "" {
		var usage Usage
		for i := range descriptors {
			usage = mergeUsage(usage, descriptors[i].Usage)
		}
		return e.settle(ctx, r, usage)
	}

	c, err := e.begin(r.Domain, reporting)
	if err != nil {
		return nil, err
	}
	defer c.end()
	if c.partial = r.Partial; !r.At.IsZero() {
		c.at = r.At
	}
	if !c.domain.Tree {
		descriptors = mergeDescriptors(descriptors)
	}
	if err = c.identify(ctx, descriptors); err == nil {
		err = c.selectItems()
	}
	if err != nil {
		return nil, asError(err)
	}
	if len(c.Items) == 0 {
		return &Receipt{Skipped: c.skipped}, nil
	}
	return c.report(ctx, r)
}

func (c *call) report(ctx context.Context, r *Report) (_ *Receipt, err error) {
	for i := range c.Items {
		it := &c.Items[i]
		if r.Refund {
			it.Amount = -it.Amount
		}
		if it.Shape == policy.Rate && it.Tally == "" && c.now.Sub(c.at) > it.Per {
			it.Amount = 0 // a bucket has no past, and this would have drained by now
		}
	}
	c.moveByAmounts()
	once := c.idempotency("report", r.IdempotencyKey)
	if c.op.Once, err = once.record(c, "", r.KeepKey); err != nil {
		return nil, err
	}
	result, err := c.apply(ctx)
	if err != nil {
		return nil, c.reportFailed(ctx, err)
	}
	if result.Outcome == store.Replayed {
		if _, err := c.replay(once, &result); err != nil {
			return nil, err
		}
		c.moveByAmounts()
	}
	return c.receipt(&result), nil
}

// moveByAmounts makes c.op move each item by its amount, with no ceiling.
func (c *call) moveByAmounts() {
	c.op = store.Op{Now: c.now, Charges: c.op.Charges[:0]}
	for i := range c.Items {
		it := &c.Items[i]
		c.op.Charges = append(c.op.Charges, it.charge(c.now, it.Amount, ""))
	}
}

func (c *call) receipt(result *store.Result) *Receipt {
	c.denials.forgetCharged(c)
	return &Receipt{Limits: c.statuses(result.Levels, result.Outcome != store.Gone), Skipped: c.skipped, Degraded: c.degraded}
}

func (e *Engine) reportFailed(ctx context.Context, err error) error {
	if ctx.Err() == nil {
		e.storeFailed(err)
	}
	return unavailable(err)
}

// mergeDescriptors joins those with equal attributes, so that meters which
// arrive apart, such as input and output tokens, are priced together.
func mergeDescriptors(descriptors []Descriptor) []Descriptor {
	if len(descriptors) == 1 {
		return descriptors
	}
	var merged []Descriptor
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
