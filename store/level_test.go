package store_test

import (
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/store"
)

const one = amount.One

func TestDrained(t *testing.T) {
	const year = 365 * 24 * time.Hour
	for name, c := range map[string]struct {
		level        store.Level
		target, rate amount.Amount
		per, want    time.Duration
	}{
		"there already":          {store.Level{Used: one}, one, 0, time.Second, 0},
		"whole seconds":          {store.Level{Used: 5 * one}, 2 * one, one, time.Second, 3 * time.Second},
		"rounded up":             {store.Level{Used: one}, 0, 3 * one, time.Second, 333_334 * time.Microsecond},
		"the carry counts":       {store.Level{Used: 1, Carry: 400_000}, 0, 1, time.Second, 600 * time.Millisecond},
		"a product past 64 bits": {store.Level{Used: amount.Max}, 0, amount.Max, 10 * year, 10 * year},
		"no rate":                {store.Level{Used: one}, 0, 0, time.Second, store.Never},
		"below zero":             {store.Level{}, -1, one, time.Second, store.Never},
		"past any duration":      {store.Level{Used: 300 * one}, 0, one, year, store.Never},
		"past any integer":       {store.Level{Used: amount.Max}, 0, 1, year, store.Never},
	} {
		if got := c.level.Drained(c.target, c.rate, c.per); got != c.want {
			t.Errorf("%s: %v, want %v", name, got, c.want)
		}
	}
}

func TestLeft(t *testing.T) {
	level := store.Level{Used: 6 * one, Leaving: []store.Departure{{After: time.Second, Amount: one}, {After: time.Minute, Amount: 4 * one}}}
	for target, want := range map[amount.Amount]time.Duration{
		7 * one: 0, 6 * one: 0, 6*one - 1: time.Second, 5 * one: time.Second, 5*one - 1: time.Minute, one: time.Minute, one - 1: store.Never, -1: store.Never,
	} {
		if got := level.Left(target); got != want {
			t.Errorf("down to %v: %v, want %v", target, got, want)
		}
	}
}

// A value that moved to another shard would lose its counters.
func TestShardOfNeverChanges(t *testing.T) {
	for value, want := range map[string]uint16{"": 217, "a": 288, "foobar": 756} {
		if got := store.ShardOf(value); got != want {
			t.Errorf("ShardOf(%q) = %d, want %d", value, got, want)
		}
	}
}
