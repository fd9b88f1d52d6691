package ratelimit

import (
	"maps"
	"math/bits"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/store"
)

const (
	rememberFor  = time.Second
	mostRemember = 100_000
)

// denialMemory keeps the levels that denied requests met. Only a refund lowers
// a level faster than time does, so one that still denies can answer in the
// store's place. A nil memory remembers nothing.
type denialMemory struct {
	// until is when the last entry ends, so that most requests take no lock.
	until atomic.Int64
	// refunds counts local refunds, to drop a denial that one overtook.
	refunds atomic.Uint64

	mu      sync.RWMutex
	levels  map[string]sighting // by counter
	sweepAt time.Time
}

type sighting struct {
	level store.Level
	at    time.Time
	// denied says that the counter denied an amount of least.
	denied bool
	least  amount.Amount
}

func newDenialMemory() *denialMemory { return &denialMemory{levels: map[string]sighting{}} }

func (s *sighting) fresh(now time.Time) bool {
	age := now.Sub(s.at)
	return age > -rememberFor && age < rememberFor
}

func (m *denialMemory) idle(now time.Time) bool { return m == nil || now.UnixNano() >= m.until.Load() }

func (m *denialMemory) generation() uint64 {
	if m == nil {
		return 0
	}
	return m.refunds.Load()
}

// remember keeps the levels of a denied call that asked the store in the given generation.
func (m *denialMemory) remember(c *call, generation uint64) {
	lasting := func(it *item) bool { return it.denies() && it.Shape != policy.Concurrency }
	if m == nil || c.degraded || !slices.ContainsFunc(c.Items, func(it item) bool { return lasting(&it) }) {
		return
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.until.Store(max(m.until.Load(), c.now.Add(rememberFor).UnixNano()))
	if m.refunds.Load() != generation {
		return
	}
	if c.now.After(m.sweepAt) {
		maps.DeleteFunc(m.levels, func(_ string, s sighting) bool { return !s.fresh(c.now) })
		m.sweepAt = c.now.Add(rememberFor)
	}
	for i := range c.Items {
		it := &c.Items[i]
		if it.regardless {
			delete(m.levels, it.Counter)
		} else if len(m.levels) < mostRemember {
			m.levels[it.Counter] = sighting{it.level, c.now, lasting(it), it.Judged}
		}
	}
}

// forgetCharged drops the counters that c.op moved.
func (m *denialMemory) forgetCharged(c *call) {
	if m == nil || c.op.DryRun {
		return
	}
	for i := range c.op.Charges {
		switch ch := &c.op.Charges[i]; {
		case ch.Amount < 0 && ch.Kind != store.Slots:
			m.forgetLowered(ch.Key.Name)
		case ch.Amount != 0 && !m.idle(c.now):
			m.forget(ch.Key.Name)
		}
	}
}

func (m *denialMemory) forgetLowered(counter string) {
	if m != nil {
		m.refunds.Add(1)
		m.forget(counter)
	}
}

func (m *denialMemory) forget(counter string) {
	m.mu.RLock()
	_, known := m.levels[counter]
	m.mu.RUnlock()
	if known {
		m.mu.Lock()
		delete(m.levels, counter)
		m.mu.Unlock()
	}
}

// recallDenial assesses the plan from memory, and reports whether that is enough to deny it.
func (c *call) recallDenial() bool {
	m := c.denials
	if m.idle(c.now) || c.request.Least != nil || c.domain.Tree && len(c.Items) > 1 {
		return false
	}
	m.mu.RLock()
	defer m.mu.RUnlock()
	denied := false
	for i := range c.Items {
		it := &c.Items[i]
		s, known := m.levels[it.Counter]
		switch {
		case it.regardless:
			return false
		case known && s.fresh(c.now):
			c.assessItem(it, &c.op.Charges[i], it.aged(s.level, c.now.Sub(s.at)))
			denied = denied || (s.denied && it.Judged >= s.least && it.denies())
		case c.request.HeadlineOnly && !slices.ContainsFunc(it.Terms.Bands, func(b policy.Band) bool { return b.Model != "" }):
			it.finding = finding{unseen: true}
		default:
			return false
		}
	}
	return denied && c.fallingBack() < 0
}

// aged returns the item's level after time alone has passed.
func (it *item) aged(l store.Level, age time.Duration) store.Level {
	if age <= 0 {
		return l
	}
	if it.Shape == policy.Rate {
		if l.Drained(0, it.Terms.Rate, it.Per) <= age {
			return store.Level{}
		}
		hi, lo := bits.Mul64(uint64(age.Microseconds()), uint64(it.Terms.Rate))
		lo, carry := bits.Add64(lo, uint64(l.Carry), 0)
		drained, rest := bits.Div64(hi+carry, lo, uint64(it.Per.Microseconds()))
		return store.Level{Used: l.Used - amount.Amount(drained), Carry: int64(rest)}
	}
	leaving := l.Leaving
	l.Leaving = nil
	for _, d := range leaving {
		if d.After -= age; d.After <= 0 {
			l.Used -= d.Amount
		} else {
			l.Leaving = append(l.Leaving, d)
		}
	}
	return l
}
