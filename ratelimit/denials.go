package ratelimit

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/internal/bucket"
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
func (m *denialMemory) remember(items []item, now time.Time, generation uint64) {
	lasting := func(it *item) bool { return it.denies() && it.Shape != policy.Concurrency }
	if m == nil || !slices.ContainsFunc(items, func(it item) bool { return lasting(&it) }) {
		return
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.until.Store(max(m.until.Load(), now.Add(rememberFor).UnixNano()))
	if m.refunds.Load() != generation {
		return
	}
	if now.After(m.sweepAt) {
		maps.DeleteFunc(m.levels, func(_ string, s sighting) bool { return !s.fresh(now) })
		m.sweepAt = now.Add(rememberFor)
	}
	for i := range items {
		it := &items[i]
		if it.regardless {
			delete(m.levels, it.Counter)
		} else if len(m.levels) < mostRemember {
			m.levels[it.Counter] = sighting{it.level, now, lasting(it), it.Judged}
		}
	}
}

// forgetCharged drops the counters that op moved.
func (m *denialMemory) forgetCharged(op *store.Op) {
	if m == nil || op.DryRun {
		return
	}
	for i := range op.Charges {
		switch ch := &op.Charges[i]; {
		case ch.Amount < 0 && ch.Kind != store.Slots:
			m.forgetLowered(ch.Key.Name)
		case ch.Amount != 0 && !m.idle(op.Now):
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
func (s *scope) recallDenial(r *Request, items []item, way *leeway, op *store.Op) bool {
	m, now := s.denials, s.now
	if r.Least != nil || !s.format.recalls(items) {
		return false
	}
	m.mu.RLock()
	defer m.mu.RUnlock()
	denied := false
	for i := range items {
		it := &items[i]
		seen, known := m.levels[it.Counter]
		switch {
		case it.regardless:
			return false
		case known && seen.fresh(now):
			way.assess(it, &op.Charges[i], it.aged(seen.level, now.Sub(seen.at)))
			denied = denied || (seen.denied && it.Judged >= seen.least && it.denies())
		case r.HeadlineOnly && !slices.ContainsFunc(it.Terms.Bands, func(b policy.Band) bool { return b.Model != "" }):
			it.finding = finding{unseen: true}
		default:
			return false
		}
	}
	return denied && !slices.ContainsFunc(items, fallsBack)
}

func (native) recalls([]item) bool { return true }

// aged returns the item's level after time alone has passed.
func (it *item) aged(l store.Level, age time.Duration) store.Level {
	if age <= 0 {
		return l
	}
	if it.Shape == policy.Rate {
		l.Used, l.Carry = bucket.Drain(l.Used, l.Carry, age.Microseconds(), it.Terms.Rate, it.Per)
		return l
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
