package ratelimit

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/store"
)

// Check decides a request and, unless it is denied or a dry run, charges it.
// It never waits out a delay: that is the caller's part.
//
// Its errors are [ErrInvalid], [ErrUnknownDomain] and ctx's own.
func (e *Engine) Check(ctx context.Context, r *Request) (*Decision, error) {
	descriptors := r.Descriptors
	if len(descriptors) == 0 {
		descriptors = []Descriptor{{Attributes: r.Attributes, Usage: r.Usage}}
	}
	if err := checkBounds(descriptors, r.IdempotencyKey); err != nil {
		return nil, err
	}
	if err := checkUsage(r.Least); err != nil {
		return nil, err
	}
	c, err := e.begin(r.Domain, checking)
	if err != nil {
		return nil, err
	}
	defer c.end()
	c.request, c.maxWait = *r, c.domain.MaxDelay
	if r.MaxDelay > 0 {
		c.maxWait = min(c.maxWait, r.MaxDelay)
	}
	if !r.Deadline.IsZero() {
		c.maxWait = min(c.maxWait, r.Deadline.Sub(c.now))
	}

	d := &Decision{Verdict: Allow, Domain: c.domain, Time: c.now}
	if len(r.Descriptors) > 0 {
		d.Descriptors = make([]DescriptorStatus, len(r.Descriptors))
	}
	if err = c.identify(ctx, descriptors); err == nil {
		err = c.selectItems()
	}
	switch {
	case err != nil:
		d.refuse(err)
	case len(c.subjects) == 0:
		d.Bypassed = true
	default:
		if err := c.decide(ctx, d); err != nil {
			return nil, err
		}
	}
	if len(c.subjects) > 0 {
		d.Attributes = c.subjects[0].Attributes
	}
	if r.Explain {
		d.Explanation = c.explain(d)
	}
	return d, nil
}

// decide tries plans until one is admitted or none is left. A refused attempt
// charges nothing, and each new plan is a later band or a model not tried before.
func (c *call) decide(ctx context.Context, d *Decision) error {
	once := c.idempotency("check", c.request.IdempotencyKey)
	var ticket reservation
	for {
		if err := c.buildCheck(&ticket, once); err != nil {
			return err
		}
		if len(c.Items) == 0 && c.op.Put == nil {
			c.admit(d)
			return nil
		}
		if once == nil && c.recallDenial() {
			c.deny(d)
			return nil
		}
		seen := c.denials.generation()
		result, err := c.apply(ctx)
		if err != nil {
			if c.op.Put != nil && errors.Is(err, store.ErrUncertain) {
				d.Unconfirmed = ticket.String()
			}
			return c.degrade(ctx, d, err)
		}
		if result.Outcome == store.Replayed {
			return c.replayCheck(d, once, &result)
		}
		c.assess(result.Levels)
		if result.Outcome == store.Applied {
			c.denials.forgetCharged(c)
			c.admit(d)
			if c.op.Put != nil {
				d.Reservation = ticket.String()
			}
			return nil
		}
		again, err := c.escalate()
		if err != nil {
			d.refuse(err)
			return nil
		}
		if !again {
			c.denials.remember(c, seen)
			c.deny(d)
			return nil
		}
	}
}

// buildCheck turns the plan into c.op.
func (c *call) buildCheck(ticket *reservation, once *idempotency) (err error) {
	reserves := !c.request.DryRun &&
		(c.request.Reserve || slices.ContainsFunc(c.Items, func(it item) bool { return it.Shape == policy.Concurrency }))
	c.op = store.Op{Now: c.now, Charges: c.op.Charges[:0], DryRun: c.request.DryRun}
	var holder, token string
	if reserves {
		*ticket = newReservation(c.homeShard())
		holder, token = ticket.holder(), ticket.String()
		if c.op.Put, err = ticket.record(c); err != nil {
			return err
		}
	}
	for i := range c.Items {
		c.op.Charges = append(c.op.Charges, c.checkCharge(&c.Items[i], holder))
	}
	c.op.Once, err = once.record(c, token, 0)
	return err
}

// homeShard is where a plan's records go, to be atomic with its first counter.
func (c *call) homeShard() uint16 {
	if len(c.Items) == 0 {
		return 0
	}
	return c.Items[0].Shard
}

// degrade decides by on_store_error.
func (c *call) degrade(ctx context.Context, d *Decision, err error) error {
	if ctx.Err() != nil {
		return ctx.Err()
	}
	c.storeFailed(err)
	enforced := slices.ContainsFunc(c.Items, func(it item) bool { return !it.Shadow })
	if enforced && c.domain.OnStoreError == policy.StoreErrorDeny {
		d.refuse(&refusal{StoreUnavailable, "the store did not answer"})
		return nil
	}
	c.Items, c.reaches, c.degraded = c.Items[:0], c.reaches[:0], true
	c.admit(d)
	return nil
}

// Refuse returns the decision for a request that could not be read, such as one
// for which [policy.Domain.FromHTTP] failed.
//
// A disabled domain allows it. So does one in shadow, unless it authenticates:
// an unreadable request must not be a way round that.
func (e *Engine) Refuse(domain *policy.Domain, cause error) *Decision {
	d := &Decision{Verdict: Allow, Domain: domain, Time: e.clock(), Bypassed: !domain.Enabled}
	if !domain.Enabled {
		return d
	}
	if domain.AccessKeys != nil || (domain.JWT != nil && domain.JWT.DenyInvalid) {
		cause = &refusal{InvalidRequest, cause.Error()}
	}
	d.refuse(cause)
	return d
}

// refuse makes d a denial that no counter made.
func (d *Decision) refuse(cause error) {
	d.Reason, d.Detail = InvalidRequest, cause.Error()
	if invalid, ok := errors.AsType[*policy.Invalid](cause); ok {
		d.LimitName = invalid.Limit
	}
	if r, ok := errors.AsType[*refusal](cause); ok {
		d.Reason = r.reason
	} else if d.Domain.Shadow {
		return
	}
	d.Verdict, d.Action = Deny, policy.Block
	if d.Reason == StoreUnavailable {
		d.Degraded, d.RetryAfter = true, time.Second
	}
}

func (c *call) explain(d *Decision) []Explanation {
	limits := c.domain.Limits
	if len(c.subjects) > 0 {
		limits = slices.Concat(limits, c.ownLimits(&c.subjects[0]))
	}
	out := make([]Explanation, len(limits))
	for i, l := range limits {
		out[i].Limit = l
		if at := slices.IndexFunc(c.Items, func(it item) bool { return it.limit == l && !it.Throttle }); at >= 0 {
			out[i].Key = c.Redact(c.domain, c.Items[at].key)
		} else {
			out[i].Why = c.whyNot(d, l)
		}
	}
	return out
}

func (c *call) whyNot(d *Decision, l *policy.Limit) string {
	switch {
	case !c.domain.Enabled:
		return "the domain is disabled"
	case d.Bypassed:
		return "the request matches bypass"
	case d.Detail != "":
		return "the request was refused first: " + d.Detail
	}
	if why := c.domain.Why(l, &c.subjects[0].Input); why != "" {
		return why
	}
	switch {
	case d.Degraded:
		return "the store did not answer"
	case l.Shape == policy.Concurrency:
		return "the caller promised no report"
	}
	return "the request reached no counter of it"
}
