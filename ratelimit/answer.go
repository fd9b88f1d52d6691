package ratelimit

import (
	"errors"
	"slices"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/store"
)

// answer gives the decision for a check's last attempt, or for the cause that ended it sooner.
func (s *scope) answer(r *Request, p *plan, tried *attempt, cause error) *Decision {
	d := &Decision{Verdict: Allow, Domain: s.domain, Time: s.now, Reservation: tried.reservation, Unconfirmed: tried.unconfirmed}
	if len(r.Descriptors) > 0 {
		d.Descriptors = make([]DescriptorStatus, len(r.Descriptors))
	}
	if tried.outcome == unanswered || tried.outcome == shed {
		cause = p.withoutStore(s.domain, tried.outcome)
	}
	switch {
	case cause != nil:
		d.refuse(cause)
	case len(p.subjects) == 0:
		d.Bypassed = true
	default:
		s.conclude(d, r, p, tried)
	}
	if len(p.subjects) > 0 {
		d.Attributes = p.subjects[0].Attributes
	}
	if r.Explain {
		d.Explanation = s.explain(d, p)
	}
	return d
}

// withoutStore decides a plan that was not counted: it returns a refusal, or else leaves nothing to count.
func (p *plan) withoutStore(domain *policy.Domain, why outcome) error {
	switch enforced := slices.ContainsFunc(p.Items, func(it item) bool { return !it.Shadow }); {
	case enforced && why == shed:
		return &refusal{Overloaded, "too many requests are waiting for the store"}
	case enforced && domain.OnStoreError == policy.StoreErrorDeny:
		return &refusal{StoreUnavailable, "the store did not answer"}
	}
	p.Items, p.reaches = nil, nil
	return nil
}

// conclude fills in the decision that the counters made.
func (s *scope) conclude(d *Decision, r *Request, p *plan, tried *attempt) {
	passes := tried.outcome != refused && tried.outcome != recalled
	d.Degraded = tried.local || tried.outcome == unanswered
	if p.describe(d, tried.now, passes); passes {
		p.admit(d)
	} else {
		p.deny(d)
	}
	if len(d.Descriptors) > 0 {
		s.format.describe(d, p.selection, passes)
	}
	if passes {
		return
	}
	if !r.DryRun {
		s.noteDenial(p.Items)
	}
	if tried.outcome == refused && !tried.local {
		s.denials.remember(p.Items, s.now, tried.generation)
	}
}

// admit fills in the decision for a plan that was charged.
func (p *plan) admit(d *Decision) {
	act := func(action policy.Action, limit string) {
		if action > d.Action {
			d.Action, d.LimitName = action, limit
		}
	}
	if len(d.Warnings) > 0 {
		act(policy.Warn, d.Warnings[0])
	}
	var delayedBy string
	for i := range p.Items {
		if it := &p.Items[i]; !it.Shadow && it.delay() > d.Delay {
			d.Verdict, d.Delay, delayedBy = Delay, it.delay(), it.Name
		}
	}
	if d.Verdict == Delay {
		act(policy.Delay, delayedBy)
	}
	if p.Model != "" {
		act(policy.FallbackModel, p.ModelBy)
	}
	if p.ThrottledBy != "" {
		act(policy.Throttle, p.ThrottledBy)
	}
	if d.Action > policy.Warn {
		d.Reason = OverLimit
	}
	d.FallbackModel, d.MaxConcurrency = p.Model, p.MaxConcurrency
}

// delay returns the wait that the item's band asks for.
func (it *item) delay() time.Duration {
	if it.band == policy.Within || it.band == len(it.Terms.Bands) || it.Terms.Bands[it.band].Action != policy.Delay {
		return 0
	}
	if it.Shape != policy.Rate {
		return it.Terms.Bands[it.band].Delay
	}
	after := store.Level{Used: it.level.Used.Add(max(it.Judged, amount.Smallest)), Carry: it.level.Carry}
	return after.Drained(it.Terms.Size, it.Terms.Rate, it.Per)
}

// deny fills in the decision for a plan that was refused. The limit with the longest wait decides.
func (p *plan) deny(d *Decision) {
	var deciding *item
	for i := range p.Items {
		it := &p.Items[i]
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
	if p.withoutFallback > 0 && p.withoutFallback < wait {
		if wait = p.withoutFallback; d.Reason == TooLarge {
			d.Reason = OverLimit
		}
	}
	if wait != store.Never {
		d.RetryAfter = max(wait, time.Microsecond)
	}
	if d.Action == policy.Throttle {
		d.MaxConcurrency = p.MaxConcurrency
	}
	for i := range d.Limits {
		s := &d.Limits[i]
		if s.Limit == deciding.limit && (s.Denied || deciding.Throttle) {
			s.deciding, s.Denied, s.Action = true, true, deciding.denialAction()
			break
		}
	}
}

func (it *item) denialAction() policy.Action {
	if it.Throttle {
		return policy.Throttle
	}
	return policy.Block
}

// describe lists the limits and the warnings.
func (p *plan) describe(d *Decision, now time.Time, admitted bool) {
	if len(p.Items) > 0 {
		d.Limits = make(Statuses, 0, len(p.Items))
	}
	for i := range p.Items {
		it := &p.Items[i]
		if it.Throttle || it.unseen {
			continue
		}
		it.shown = len(d.Limits)
		d.Limits = append(d.Limits, Status{})
		s := &d.Limits[it.shown]
		it.status(s, now, it.moved(admitted))
		warned := it.judge(s)
		if warned && !it.Shadow && !slices.Contains(d.Warnings, it.Name) {
			d.Warnings = append(d.Warnings, it.Name)
		}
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

// describe gives each descriptor its headline limit.
func (native) describe(d *Decision, sel selection, _ bool) {
	for _, r := range sel.reaches {
		it := &sel.Items[r.item]
		if it.unseen || it.Shadow {
			continue
		}
		s, best := &d.Limits[it.shown], &d.Descriptors[r.descriptor].Status
		if *best == nil || s.deciding || (!(*best).Denied && (s.Denied || s.outranks(*best))) {
			*best = s
		}
	}
}

// refusal is a denial that no counter made.
type refusal struct {
	reason Reason
	detail string
}

func (r *refusal) Error() string { return r.detail }

// Refuse returns the decision for a request that could not be read, such as one
// for which [policy.Domain.FromHTTP] failed. A cause that wraps [ErrOverloaded]
// gives the reason [Overloaded], and any other [InvalidRequest].
//
// A disabled domain allows it. So does one in shadow, unless it authenticates:
// an unreadable request must not be a way round that.
func (e *Engine) Refuse(domain *policy.Domain, cause error) *Decision {
	d := &Decision{Verdict: Allow, Domain: domain, Time: e.clock(), Bypassed: !domain.Enabled}
	if !domain.Enabled {
		return d
	}
	if domain.AccessKeys != nil || (domain.JWT != nil && domain.JWT.DenyInvalid) {
		cause = &refusal{reasonOf(cause), cause.Error()}
	}
	d.refuse(cause)
	return d
}

// refuse makes d a denial that no counter made.
func (d *Decision) refuse(cause error) {
	d.Reason, d.Detail = reasonOf(cause), cause.Error()
	if invalid, ok := errors.AsType[*policy.Invalid](cause); ok {
		d.LimitName = invalid.Limit
	}
	if r, ok := errors.AsType[*refusal](cause); ok {
		d.Reason = r.reason
	} else if d.Domain.Shadow {
		return
	}
	d.Verdict, d.Action = Deny, policy.Block
	if d.Reason == StoreUnavailable || d.Reason == Overloaded {
		d.Degraded, d.RetryAfter = d.Reason == StoreUnavailable, time.Second
	}
}

func reasonOf(cause error) Reason {
	if errors.Is(cause, ErrOverloaded) {
		return Overloaded
	}
	return InvalidRequest
}
