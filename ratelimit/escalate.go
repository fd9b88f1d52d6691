package ratelimit

import (
	"slices"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/store"
)

// escalate changes the plan after a refused attempt, and reports whether there
// is a new one to try. If not, at least one item denies.
func (s *scope) escalate(p *plan, way *leeway, least Usage) (again bool, err error) {
	// A fallback comes before denials: they were of a request that this no longer is.
	if i := slices.IndexFunc(p.Items, fallsBack); i >= 0 {
		return true, s.fallBack(p, way, i)
	}
	if slices.ContainsFunc(p.Items, func(it item) bool { return it.denies() }) {
		if least != nil && way.least == nil {
			return true, s.judgeByLeast(p, way, least)
		}
		return s.format.relent(p.selection), nil
	}
	for i := range len(p.Items) {
		it := &p.Items[i]
		if !it.needsPlan {
			continue
		}
		if it.Terms.Bands[it.band].Action == policy.Delay && !way.hold(it) {
			// A place is free at the latest when a call as long as this one has ended.
			it.reason, it.wait = DelayTooLong, it.delay()
			return false, nil
		}
		if it.Engaged >= it.band { // only a bucket's wait that rounding put just past the ceiling
			way.markDenied(it, DelayTooLong)
			return false, nil
		}
		again = true
	}
	for i := range len(p.Items) {
		if it := &p.Items[i]; it.needsPlan {
			it.needsPlan, it.Engaged = false, it.band
			s.throttle(p, way, i)
		}
	}
	return again, nil
}

func (native) relent(selection) bool { return false }

// fallsBack reports whether an item's band names another model.
func fallsBack(it item) bool { return it.needsPlan && it.changesModel(&it.Terms.Bands[it.band]) }

// fallBack plans the request afresh as the model that an item's band names.
// That band holds for the new model too, and throttles stay: the request fell
// in their band, whatever it has become since.
func (s *scope) fallBack(p *plan, way *leeway, index int) (err error) {
	by := p.Items[index]
	p.Model, p.ModelBy = by.Terms.Bands[by.band].Model, by.Name
	noteWaitWithoutFallback(p, way)
	for i := range p.subjects {
		sub := &p.subjects[i]
		if was := sub.Attributes.Get(attrModel); was != "" || i == by.Subject {
			if way.left = append(way.left, was); sub.asked == nil {
				sub.asked = new(sub.Attributes)
			}
			sub.Attributes = sub.Attributes.With(attrModel, p.Model)
		}
	}
	s.throttle(p, way, index)
	throttles := append([]item(nil), slices.DeleteFunc(p.Items, func(it item) bool { return !it.Throttle })...)
	p.selection, err = s.selectItems(p.subjects, way.pricing())
	for i := range p.Items {
		if p.Items[i].Counter == by.Counter {
			p.Items[i].Engaged = by.band
		}
	}
	p.Items = append(p.Items, throttles...)
	return err
}

// noteWaitWithoutFallback keeps how soon the request could pass as the model that it is leaving.
func noteWaitWithoutFallback(p *plan, way *leeway) {
	var wait time.Duration
	for _, it := range p.Items {
		if fallsBack(it) {
			way.markDenied(&it, OverLimit)
		}
		if it.denies() {
			wait = max(wait, it.wait)
		}
	}
	if wait != store.Never && (p.withoutFallback == 0 || wait < p.withoutFallback) {
		p.withoutFallback = wait
	}
}

// fallbackHolder is the optional method of a [Holder].
type fallbackHolder interface{ HoldFallback() bool }

func (w *leeway) awaitsRewriter() bool { return w.rewriter != nil && len(w.left) > 0 }

func (w *leeway) hold(it *item) bool {
	if w.awaitsRewriter() {
		if !w.rewriter.HoldFallback() {
			return false
		}
		w.rewriter = nil
	}
	if w.holder != nil && w.holder.Hold(it.Counter) {
		w.holder = nil
	}
	return w.holder == nil
}

// throttle adds the counters of an item's band, if it is a throttle.
func (s *scope) throttle(p *plan, way *leeway, index int) {
	parent := p.Items[index]
	b := &parent.Terms.Bands[parent.band]
	if b.Action != policy.Throttle {
		return
	}
	if p.ThrottledBy == "" {
		p.ThrottledBy = parent.Name
	}
	if b.Per > 0 {
		terms := &policy.Terms{Size: b.Rate, Rate: b.Rate}
		if b.Rate > 0 {
			terms.Size = max(b.Rate, amount.One)
		}
		if b.Delay > 0 {
			terms.Bands = []policy.Band{{Action: policy.Delay, Delay: b.Delay, Until: drainsWithin(terms, b.Per, b.Delay)}}
		}
		s.addThrottle(p, &parent, item{Shape: policy.Rate, Terms: terms, Per: b.Per})
	}
	if b.Lease > 0 {
		if most := b.Concurrency.Whole(); p.MaxConcurrency == 0 || most < p.MaxConcurrency {
			p.MaxConcurrency, p.ThrottledBy = most, parent.Name
		}
		if !way.noSlots {
			s.addThrottle(p, &parent, item{Shape: policy.Concurrency, Terms: &policy.Terms{Size: b.Concurrency}, Per: b.Lease})
		}
	}
}

func (s *scope) addThrottle(p *plan, parent *item, it item) {
	it.Name, it.Meter, it.Own, it.limit = parent.Name, parent.Meter, parent.Own, parent.limit
	it.Subject, it.sender = parent.Subject, parent.sender
	it.Throttle, it.Amount, it.Judged, it.Engaged = true, amount.One, amount.One, policy.Within
	s.spare.name = s.appendKey(s.appendPrefix(s.spare.name[:0], &it), parent.key, it.Own)
	it.Counter, it.Shard = string(s.spare.name), parent.Shard
	if at := slices.IndexFunc(p.Items, func(other item) bool { return other.Counter == it.Counter }); at >= 0 {
		p.Items[at] = it
		return
	}
	p.Items = append(p.Items, it)
	s.spare.keep(&p.selection)
}

// judgeByLeast starts again from the request as it came, judged by Request.Least.
func (s *scope) judgeByLeast(p *plan, way *leeway, least Usage) (err error) {
	for i := range p.subjects {
		if sub := &p.subjects[i]; sub.asked != nil {
			sub.Attributes = *sub.asked
		}
	}
	way.least, way.left = least, nil
	sel, err := s.selectItems(p.subjects, way.pricing())
	*p = plan{selection: sel}
	return err
}
