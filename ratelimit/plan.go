package ratelimit

import (
	"slices"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/store"
)

// plan is what one attempt asks of the store. With the store's levels it is
// enough to give the decision, so it is also what a reservation and an
// idempotency key save: its JSON is a stored format.
type plan struct {
	Items []item `json:"items"`
	// Model is the fallback in use, and ModelBy the limit that chose it.
	Model   string `json:"model,omitempty"`
	ModelBy string `json:"model_by,omitempty"`
	// ThrottledBy is the limit whose throttle applies, and MaxConcurrency the tightest bound of any.
	ThrottledBy    string `json:"throttled_by,omitempty"`
	MaxConcurrency int64  `json:"max_concurrency,omitempty"`
}

// item is one counter in a plan.
type item struct {
	Name    string       `json:"limit"`
	Meter   string       `json:"meter"`
	Shape   policy.Shape `json:"shape"`
	Subject int          `json:"subject,omitempty"`
	Shard   uint16       `json:"shard"`
	Counter string       `json:"counter"`
	Tally   string       `json:"tally,omitempty"`

	Terms  *policy.Terms `json:"terms"`
	Amount amount.Amount `json:"amount"`
	// Judged is the amount that picks the band. It is below Amount only under Request.Least.
	Judged amount.Amount `json:"judged"`
	// Engaged is the band that an earlier attempt found the request to be in.
	Engaged int `json:"engaged"`

	// Start and End bound a quota's window. For a rolling one, End is when Amount leaves.
	Start time.Time `json:"start,omitzero"`
	End   time.Time `json:"end,omitzero"`
	// Per is a bucket's period or a slot's lease.
	Per time.Duration `json:"per,omitempty"`

	Shadow bool `json:"shadow,omitempty"`
	Custom bool `json:"custom,omitempty"`
	Own    bool `json:"own,omitempty"`
	// Throttle marks a counter that a throttle band of the limit added.
	Throttle bool `json:"throttle,omitempty"`

	limit      *policy.Limit
	key        policy.Attributes
	regardless bool
	waived     bool // a quota_mode rule that is over while another has room
	done       bool // charged by an earlier attempt, whose finding stands
	finding
}

func (it *item) storeKey() store.Key { return store.Key{Shard: it.Shard, Name: it.Counter} }

// reach says that a subject reached an item. In a descriptor tree, upTo is the
// item's amount with this subject counted and later ones not.
type reach struct {
	subject, item int
	upTo          amount.Amount
}

// selectItems finds the counters that the subjects reach, and prices them.
// Throttles stay: the request fell in their band, whatever it has become since.
func (c *call) selectItems() error {
	var throttles []item
	for i := range c.Items {
		if c.Items[i].Throttle {
			throttles = append(throttles, c.Items[i])
		}
	}
	c.Items, c.reaches = c.Items[:0], c.reaches[:0]
	replaced := c.replacedRules()
	for i := range c.subjects {
		own := c.match(&c.subjects[i])
		for j := range c.matches {
			m := &c.matches[j]
			if rule := m.Limit.Rule; rule != nil && !rule.Unlimited && rule.Name != "" && slices.Contains(replaced, rule.Name) {
				continue
			}
			if err := c.addItem(i, m, j >= own); err != nil && !c.forgives(m.Limit, err) {
				return err
			}
		}
	}
	c.Items = append(c.Items, throttles...)
	return nil
}

// match fills c.matches, and returns the index at which the tenant's own limits start.
func (c *call) match(s *subject) (own int) {
	c.matches = c.matches[:0]
	if s.override == nil || !c.domain.Tree {
		c.matches = c.domain.Select(c.matches, &s.Input)
	}
	if s.override != nil {
		c.matches = append(c.matches, policy.Match{Limit: s.override, Key: s.Attributes})
	}
	own = len(c.matches)
	for _, l := range c.ownLimits(s) {
		if m, ok := l.Match(&s.Input); ok {
			c.matches = append(c.matches, m)
		}
	}
	return own
}

func (c *call) ownLimits(s *subject) []*policy.Limit {
	if s.tenant == nil {
		return nil
	}
	return s.tenant.In(c.domain).Limits
}

// replacedRules names the rules of a descriptor tree that other matched rules replace.
func (c *call) replacedRules() (names []string) {
	if !c.domain.Tree || len(c.subjects) == 1 {
		return nil
	}
	for i := range c.subjects {
		c.match(&c.subjects[i])
		for _, m := range c.matches {
			if m.Limit.Rule != nil {
				names = append(names, m.Limit.Rule.Replaces...)
			}
		}
	}
	return names
}

// forgives reports whether the call goes on without a limit that cannot be keyed or priced.
func (c *call) forgives(l *policy.Limit, err error) bool {
	if c.partial {
		c.skipped = append(c.skipped, err.Error())
	}
	return l.Shadow || c.partial || c.purpose == reading
}

func (c *call) addItem(subject int, m *policy.Match, own bool) error {
	s, l := &c.subjects[subject], m.Limit
	if l.Rule != nil && l.Rule.Unlimited {
		s.unlimited = true
		return nil
	}
	if l.Shape == policy.Concurrency && c.request.NoReport {
		c.logSlots.Do(func() {
			c.log.Warn("a concurrency limit is skipped, because the caller promised no report", "domain", c.domain.Name, "limit", l.Name)
		})
		return nil
	}
	spend, known, err := c.price(s, l)
	if err != nil {
		return err
	}
	c.Items = append(c.Items, item{Subject: subject, Amount: spend, Judged: spend, Own: own, regardless: s.regardless})
	last := len(c.Items) - 1
	if c.byLeast && l.Shape != policy.Concurrency {
		c.Items[last].Judged = c.least(l.Meter, s.Input, spend)
	}
	if err = m.Err; err == nil {
		err = c.locate(&c.Items[last], l, m.Key)
	}
	if err != nil {
		c.Items = c.Items[:last]
		if !known {
			return nil // a report that does not touch the limit need not be able to key it
		}
		return err
	}
	at := c.mergeLast()
	c.reaches = append(c.reaches, reach{subject, at, c.Items[at].Amount})
	return nil
}

// price returns what the subject spends under a limit; known is false if the call says nothing of it.
func (c *call) price(s *subject, l *policy.Limit) (spend amount.Amount, known bool, err error) {
	switch {
	case c.purpose == checking && l.Shape == policy.Concurrency:
		return amount.One, true, nil
	case c.purpose == reading, l.Shape == policy.Concurrency:
		return 0, false, nil
	}
	return c.domain.Amount(l.Meter, &s.Input)
}

// mergeLast folds the newest item into an earlier one for the same counter, and returns its index.
func (c *call) mergeLast() int {
	last := len(c.Items) - 1
	if len(c.subjects) == 1 {
		return last
	}
	added := &c.Items[last]
	for i := range last {
		it := &c.Items[i]
		if it.Shard != added.Shard || it.Counter != added.Counter {
			continue
		}
		if added.Terms.Size < it.Terms.Size && added.limit != it.limit { // of two overrides, the tighter holds
			it.limit, it.Terms = added.limit, added.Terms
		}
		if c.domain.Tree { // as in envoyproxy/ratelimit, each descriptor is charged
			it.Amount = it.Amount.Add(added.Amount)
			it.Judged, it.regardless = it.Amount, it.regardless || added.regardless
		} else if added.Amount > it.Amount {
			if added.limit != it.limit {
				added.limit, added.Terms = it.limit, it.Terms
			}
			*it = *added
		}
		c.Items = c.Items[:last]
		return i
	}
	return last
}
