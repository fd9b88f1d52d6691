package ratelimit

import (
	"slices"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/store"
)

// admit fills in the decision for a plan that was charged.
func (c *call) admit(d *Decision) {
	c.describe(d, true)
	act := func(action policy.Action, limit string) {
		if action > d.Action {
			d.Action, d.LimitName = action, limit
		}
	}
	if len(d.Warnings) > 0 {
		act(policy.Warn, d.Warnings[0])
	}
	var delayedBy string
	for i := range c.Items {
		if it := &c.Items[i]; !it.Shadow && it.delay() > d.Delay {
			d.Verdict, d.Delay, delayedBy = Delay, it.delay(), it.Name
		}
	}
	if d.Verdict == Delay {
		act(policy.Delay, delayedBy)
	}
	if c.Model != "" {
		act(policy.FallbackModel, c.ModelBy)
	}
	if c.ThrottledBy != "" {
		act(policy.Throttle, c.ThrottledBy)
	}
	if d.Action > policy.Warn {
		d.Reason = OverLimit
	}
	d.FallbackModel, d.MaxConcurrency = c.Model, c.MaxConcurrency
}

// deny fills in the decision for a plan that was refused. The limit with the longest wait decides.
func (c *call) deny(d *Decision) {
	c.describe(d, false)
	var deciding *item
	for i := range c.Items {
		it := &c.Items[i]
		if !it.denies() {
			continue
		}
		if deciding == nil || it.wait > deciding.wait || (it.reason == TooLarge && deciding.reason != TooLarge) {
			deciding = it
		}
		d.Action = max(d.Action, it.denialAction())
	}
	d.Verdict, d.Reason, d.LimitName = Deny, deciding.reason, deciding.Name
	wait := deciding.wait
	if c.withoutFallback > 0 && c.withoutFallback < wait {
		if wait = c.withoutFallback; d.Reason == TooLarge {
			d.Reason = OverLimit
		}
	}
	if wait != store.Never {
		d.RetryAfter = max(wait, time.Microsecond)
	}
	if d.Action == policy.Throttle {
		d.MaxConcurrency = c.MaxConcurrency
	}
	for i := range d.Limits {
		s := &d.Limits[i]
		if s.Limit == deciding.limit && (s.Denied || deciding.Throttle) {
			s.deciding, s.Denied, s.Action = true, true, deciding.denialAction()
			break
		}
	}
	if !c.request.DryRun {
		c.noteDenial()
	}
}

func (it *item) denialAction() policy.Action {
	if it.Throttle {
		return policy.Throttle
	}
	return policy.Block
}

// describe lists the limits, the warnings and each descriptor's part.
func (c *call) describe(d *Decision, admitted bool) {
	d.Degraded = c.degraded
	if len(c.Items) > 0 {
		d.Limits = make(Statuses, 0, len(c.Items))
	}
	for i := range c.Items {
		it := &c.Items[i]
		if it.Throttle || it.unseen {
			continue
		}
		it.shown = len(d.Limits)
		d.Limits = append(d.Limits, Status{})
		s := &d.Limits[it.shown]
		it.status(s, c.now, it.moved(admitted))
		warned := it.judge(s)
		if warned && !it.Shadow && !slices.Contains(d.Warnings, it.Name) {
			d.Warnings = append(d.Warnings, it.Name)
		}
	}
	if len(d.Descriptors) > 0 {
		c.describeDescriptors(d, admitted)
	}
}

// moved returns how far the last attempt moved the item's counter.
func (it *item) moved(admitted bool) amount.Amount {
	leftOut := it.Shadow && it.reason != "" && (it.Shape == policy.Rate || it.Shape == policy.Concurrency)
	if it.regardless || (admitted && !leftOut) {
		return it.Amount
	}
	return 0
}

// status says where the counter stands after a move from its level.
func (it *item) status(s *Status, now time.Time, move amount.Amount) {
	used, size := max(it.level.Used.Add(move), 0), it.Terms.Size
	s.Limit, s.Terms, s.Custom, s.Own, s.Band = it.limit, it.Terms, it.Custom, it.Own, policy.Within
	s.Amount, s.Used, s.Remaining, s.Overage = it.Amount, used, max(size-used, 0), max(used-size, 0)
	s.WindowStart, s.ResetAt = it.Start, now
	switch {
	case it.Shape == policy.Quota:
		s.ResetAt = it.End
	case it.Shape == policy.Rate:
		if size%amount.One == 0 {
			s.Remaining -= s.Remaining % amount.One
		}
		if full := (store.Level{Used: used, Carry: it.level.Carry}).Drained(0, it.Terms.Rate, it.Per); full != store.Never {
			s.ResetAt = now.Add(full)
		}
	case used == 0:
	case len(it.level.Leaving) > 0:
		s.ResetAt = now.Add(it.level.Leaving[0].After)
	case it.Shape == policy.Rolling:
		s.ResetAt = it.End
	default:
		s.ResetAt = now.Add(it.Per)
	}
}

// judge adds to s what the item's band does, and reports whether the limit warns.
func (it *item) judge(s *Status) (warned bool) {
	s.Band, s.Denied = it.band, it.reason != ""
	switch {
	case s.Denied:
		s.Action = policy.Block
	case it.band != policy.Within && it.band < len(it.Terms.Bands):
		s.Action = it.Terms.Bands[it.band].Action
	}
	warned = s.Action == policy.Warn || (len(it.Terms.Warn) > 0 && s.Used >= it.Terms.Warn[0])
	if warned {
		s.Action = max(s.Action, policy.Warn)
	}
	return warned
}

func (c *call) describeDescriptors(d *Decision, admitted bool) {
	for i := range c.subjects {
		d.Descriptors[c.subjects[i].descriptor].Unlimited = c.subjects[i].unlimited
	}
	for _, r := range c.reaches {
		it := &c.Items[r.item]
		if it.unseen {
			continue
		}
		s, best := &d.Limits[it.shown], &d.Descriptors[c.subjects[r.subject].descriptor].Status
		switch {
		case c.domain.Tree && r.upTo < it.Amount:
			*best = c.partStatus(it, r.upTo, admitted)
		case c.domain.Tree:
			*best = s
		case it.Shadow:
		case *best == nil, !(*best).Denied && (s.Denied || s.outranks(*best)):
			*best = s
		}
	}
}

// partStatus is the status that a repeated descriptor sees, before its later repeats are counted.
func (c *call) partStatus(it *item, upTo amount.Amount, admitted bool) *Status {
	part, s := *it, new(Status)
	part.Amount = upTo
	part.status(s, c.now, part.moved(admitted))
	s.Denied = it.reason != "" && it.exceededBy(upTo)
	return s
}

// exceededBy reports whether an amount does not fit in what the item had left.
func (it *item) exceededBy(spend amount.Amount) bool {
	return max(spend, amount.Smallest) > it.Terms.Size-it.level.Used
}

// statuses describes a plan whose counters moved by c.op's amounts, if by any.
func (c *call) statuses(levels []store.Level, applied bool) Statuses {
	out := make(Statuses, 0, len(c.Items))
	for i := range c.Items {
		it := &c.Items[i]
		if it.Throttle {
			continue
		}
		var (
			s    Status
			move amount.Amount
		)
		if it.level = levels[i]; applied {
			move = c.op.Charges[i].Amount
		}
		it.status(&s, c.now, move)
		out = append(out, s)
	}
	return out
}
