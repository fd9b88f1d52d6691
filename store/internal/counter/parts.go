package counter

import (
	"slices"
	"sort"
	"strings"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/store"
)

// Late reports whether c is a rolling amount that has left by now already.
func Late(c *store.Charge, now time.Time) bool {
	return c.Kind == store.Rolling && !c.Leaves.After(now)
}

// LeavesMilli is when c leaves, rounded up so that it never leaves early.
func LeavesMilli(c *store.Charge) int64 {
	return c.Leaves.Add(time.Millisecond - 1).UnixMilli()
}

// Room returns the highest level at which c fits: negative if there is none.
func Room(c *store.Charge) amount.Amount {
	if c.Amount < 0 || c.Ceiling == amount.Unlimited {
		return amount.Max
	}
	return min(max(c.Ceiling, 0)-max(c.Amount, amount.Smallest), amount.Max)
}

// firstAfter returns the index of the first part that leaves after at.
func firstAfter(parts []Part, at int64) int {
	return sort.Search(len(parts), func(i int) bool { return parts[i].Leaves > at })
}

func departure(leaves, now int64, a amount.Amount) store.Departure {
	return store.Departure{After: time.Duration(leaves-now) * time.Microsecond, Amount: a}
}

func rollingLevel(parts []Part, now int64) store.Level {
	parts = parts[firstAfter(parts, now):]
	if len(parts) == 0 {
		return store.Level{}
	}
	level := store.Level{Leaving: make([]store.Departure, len(parts))}
	for i, p := range parts {
		level.Used += p.Amount
		level.Leaving[i] = departure(p.Leaves, now, p.Amount)
	}
	return level
}

func (s *State) roll(c *store.Charge, now Clocks) {
	s.Parts = slices.Delete(s.Parts, 0, firstAfter(s.Parts, now.Caller))
	leaves := LeavesMilli(c) * 1000
	i := firstAfter(s.Parts, leaves-1)
	if i == len(s.Parts) || s.Parts[i].Leaves != leaves {
		s.Parts = slices.Insert(s.Parts, i, Part{Leaves: leaves})
	}
	moved := max(min(c.Amount, amount.Max-s.Used), -s.Parts[i].Amount)
	s.Used += moved
	if s.Parts[i].Amount += moved; s.Parts[i].Amount == 0 {
		s.Parts = slices.Delete(s.Parts, i, i+1)
	}
	// The second to spare is for callers whose clocks are behind this one's.
	s.Expires = max(s.Expires, Expiry(now.Store+leaves-now.Caller)+1)
}

func slotsLevel(parts []Part, c *store.Charge, now int64) store.Level {
	parts = parts[firstAfter(parts, now):]
	level := store.Level{Used: amount.Amount(len(parts)) * amount.One}
	if room := Room(c); len(parts) > 0 && room >= 0 {
		ending := max(int64(len(parts))-room.Whole(), 1)
		level.Leaving = []store.Departure{departure(parts[ending-1].Leaves, now, amount.Amount(ending)*amount.One)}
	}
	return level
}

// hold takes, renews or frees a slot.
func (s *State) hold(c *store.Charge, now int64) {
	s.Parts = slices.Delete(s.Parts, 0, firstAfter(s.Parts, now))
	if i := slices.IndexFunc(s.Parts, func(p Part) bool { return p.Holder == c.Holder }); i >= 0 {
		s.Parts = slices.Delete(s.Parts, i, i+1)
	}
	if ends := now + Micros(c.TTL); c.Amount > 0 && ends > now {
		part := Part{Leaves: ends, Amount: amount.One, Holder: strings.Clone(c.Holder)}
		s.Parts = slices.Insert(s.Parts, firstAfter(s.Parts, ends), part)
		s.Expires = max(s.Expires, Expiry(ends))
	}
	s.Used = amount.Amount(len(s.Parts)) * amount.One
}
