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
func (c *call) escalate() (again bool, err error) {
	// A fallback comes before denials: they were of a request that this no longer is.
	if i := c.fallingBack(); i >= 0 {
		return true, c.fallBack(i)
	}
	if c.denied() {
		if c.request.Least != nil && !c.byLeast {
			return true, c.judgeByLeast()
		}
		return c.waiveQuotaMode(), nil
	}
	for i := range len(c.Items) {
		it := &c.Items[i]
		if !it.needsPlan {
			continue
		}
		if it.Terms.Bands[it.band].Action == policy.Delay && !c.hold(it) {
			// A place is free at the latest when a call as long as this one has ended.
			it.reason, it.wait = DelayTooLong, it.delay()
			return false, nil
		}
		if it.Engaged >= it.band { // only a bucket's wait that rounding put just past the ceiling
			c.markDenied(it, DelayTooLong)
			return false, nil
		}
		again = true
	}
	for i := range len(c.Items) {
		if it := &c.Items[i]; it.needsPlan {
			it.needsPlan, it.Engaged = false, it.band
			c.throttle(i)
		}
	}
	return again, nil
}

func (c *call) denied() bool {
	for i := range c.Items {
		if c.Items[i].denies() {
			return true
		}
	}
	return false
}

// fallingBack returns the first item whose band names another model, or -1.
func (c *call) fallingBack() int {
	for i := range c.Items {
		if it := &c.Items[i]; it.needsPlan && c.changesModel(it, &it.Terms.Bands[it.band]) {
			return i
		}
	}
	return -1
}

// fallBack plans the request afresh as the model that an item's band names.
func (c *call) fallBack(index int) error {
	it := &c.Items[index]
	c.Model, c.ModelBy = it.Terms.Bands[it.band].Model, it.Name
	c.lastBand = engagement{it.Counter, it.band}
	c.noteWaitWithoutFallback()
	for i := range c.subjects {
		s := &c.subjects[i]
		if was := s.Attributes.Get(attrModel); was != "" || i == it.Subject {
			if c.left = append(c.left, was); s.asked == nil {
				s.asked = new(s.Attributes)
			}
			s.Attributes = s.Attributes.With(attrModel, c.Model)
		}
	}
	c.throttle(index)
	return c.selectItems()
}

// noteWaitWithoutFallback keeps how soon the request could pass as the model that it is leaving.
func (c *call) noteWaitWithoutFallback() {
	var wait time.Duration
	for _, it := range c.Items {
		if it.needsPlan && c.changesModel(&it, &it.Terms.Bands[it.band]) {
			c.markDenied(&it, OverLimit)
		}
		if it.denies() {
			wait = max(wait, it.wait)
		}
	}
	if wait != store.Never && (c.withoutFallback == 0 || wait < c.withoutFallback) {
		c.withoutFallback = wait
	}
}

func (c *call) hold(it *item) bool {
	if c.request.Holder != nil && !c.held {
		c.held = c.request.Holder.Hold(it.Counter)
		return c.held
	}
	return true
}

// throttle adds the counters of an item's band, if it is a throttle.
func (c *call) throttle(index int) {
	parent := c.Items[index]
	b := &parent.Terms.Bands[parent.band]
	if b.Action != policy.Throttle {
		return
	}
	if c.ThrottledBy == "" {
		c.ThrottledBy = parent.Name
	}
	if b.Per > 0 {
		terms := &policy.Terms{Size: b.Rate, Rate: b.Rate}
		if b.Rate > 0 {
			terms.Size = max(b.Rate, amount.One)
		}
		if b.Delay > 0 {
			terms.Bands = []policy.Band{{Action: policy.Delay, Delay: b.Delay, Until: drainsWithin(terms, b.Per, b.Delay)}}
		}
		c.addThrottle(&parent, item{Shape: policy.Rate, Terms: terms, Per: b.Per})
	}
	if b.Lease > 0 {
		if most := b.Concurrency.Whole(); c.MaxConcurrency == 0 || most < c.MaxConcurrency {
			c.MaxConcurrency, c.ThrottledBy = most, parent.Name
		}
		if !c.request.NoReport {
			c.addThrottle(&parent, item{Shape: policy.Concurrency, Terms: &policy.Terms{Size: b.Concurrency}, Per: b.Lease})
		}
	}
}

func (c *call) addThrottle(parent *item, it item) {
	it.Name, it.Meter, it.Subject, it.Own, it.limit = parent.Name, parent.Meter, parent.Subject, parent.Own, parent.limit
	it.Throttle, it.Amount, it.Judged, it.Engaged = true, amount.One, amount.One, policy.Within
	c.name = c.appendKey(c.appendPrefix(c.name[:0], &it), parent.key, it.Own)
	it.Counter, it.Shard = string(c.name), parent.Shard
	if at := slices.IndexFunc(c.Items, func(other item) bool { return other.Counter == it.Counter }); at >= 0 {
		c.Items[at] = it
		return
	}
	c.Items = append(c.Items, it)
}

// waiveQuotaMode lets a descriptor tree's quota_mode rules go over while one of them has room.
func (c *call) waiveQuotaMode() bool {
	inQuotaMode := func(it *item) bool { return it.limit.Rule != nil && it.limit.Rule.QuotaMode }
	room, otherDenial := false, false
	for _, r := range c.reaches { // a repeated descriptor may have room the first time only
		it := &c.Items[r.item]
		room = room || (inQuotaMode(it) && !it.waived && (!it.denies() || !it.exceededBy(r.upTo)))
		otherDenial = otherDenial || (!inQuotaMode(it) && it.denies())
	}
	if !room || otherDenial {
		return false
	}
	for i := range c.Items {
		it := &c.Items[i]
		it.waived = it.waived || it.denies()
		it.done = it.regardless // the refused attempt has charged it
	}
	return true
}

// judgeByLeast starts again from the request as it came, judged by Request.Least.
func (c *call) judgeByLeast() error {
	for i := range c.subjects {
		if s := &c.subjects[i]; s.asked != nil {
			s.Attributes = *s.asked
		}
	}
	c.plan = plan{Items: c.Items[:0]}
	c.byLeast, c.left, c.lastBand, c.withoutFallback = true, nil, engagement{}, 0
	return c.selectItems()
}

// least prices an input by what is certain of it.
func (c *call) least(meter string, in policy.Input, atMost amount.Amount) amount.Amount {
	in.Usage = c.request.Least
	if spend, _, err := c.domain.Amount(meter, &in); err == nil {
		return min(spend, atMost)
	}
	return atMost
}
