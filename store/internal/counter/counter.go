// Package counter is the arithmetic of one counter, as a value with no lock
// and no clock. The memory store keeps these values; the Redis store's Lua
// follows the same rules, and decodes into them.
package counter

import (
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/internal/bucket"
	"github.com/quotaweir/quotaweir/store"
)

// Second is a second in microseconds, the unit of every instant here unless it says otherwise.
const Second = int64(time.Second / time.Microsecond)

// State is a counter as it was last written. The zero State is an empty counter.
type State struct {
	Used amount.Amount
	// Expires and FirstSeen are Unix seconds. From Expires on, the counter is empty.
	Expires, FirstSeen int64
	// At is when a bucket stood at Used and Carry.
	At, Carry int64
	// Parts are a rolling counter's amounts or the held slots, soonest first.
	Parts []Part
}

// Part is usage that leaves at one instant.
type Part struct {
	Leaves int64
	Amount amount.Amount
	Holder string
}

// Clocks are the two times that an op is judged by.
type Clocks struct {
	Store, Caller int64
}

// Live reports whether s has yet to expire.
func (s *State) Live(now int64) bool { return now < s.Expires*Second }

// Level returns what c finds on the counter.
func (s *State) Level(c *store.Charge, now Clocks) store.Level {
	if !s.Live(now.Store) {
		return store.Level{}
	}
	switch c.Kind {
	case store.Bucket:
		used, carry := bucket.Drain(s.Used, s.Carry, now.Store-s.At, c.Rate, c.Per)
		return store.Level{Used: used, Carry: carry}
	case store.Rolling:
		return rollingLevel(s.Parts, now.Caller)
	case store.Slots:
		return slotsLevel(s.Parts, c, now.Store)
	default:
		return store.Level{Used: s.Used}
	}
}

// Charge applies c, whose amount is not 0, to the counter that Level found at
// before. The counter can be forgotten if that leaves Used at 0.
func (s *State) Charge(c *store.Charge, before store.Level, now Clocks) {
	if !s.Live(now.Store) {
		*s = State{}
	}
	if before.Used == 0 {
		s.FirstSeen = now.Store / Second
	}
	s.Used = before.Used
	switch c.Kind {
	case store.Bucket:
		s.Used, s.Carry, s.At = max(s.Used.Add(c.Amount), 0), before.Carry, max(s.At, now.Store)
		s.Expires = s.bucketExpiry(c)
	case store.Rolling:
		s.roll(c, now)
	case store.Slots:
		s.hold(c, now.Store)
	default:
		s.Used = max(s.Used.Add(c.Amount), 0)
		s.Expires = max(s.Expires, Expiry(now.Store+Micros(c.TTL)))
	}
}

// Expiry rounds an instant up to Unix seconds.
func Expiry(at int64) int64 { return (at + Second - 1) / Second }

// Micros rounds a time to live up to microseconds, within 0 and [MaxLife].
func Micros(d time.Duration) int64 {
	return (min(max(d, 0), MaxLife) + time.Microsecond - 1).Microseconds()
}

// Split divides a counter's move into the parts at or below within, and past it.
func Split(before, after, within amount.Amount) (in, past amount.Amount) {
	in = min(after, within) - min(before, within)
	return in, after - before - in
}
