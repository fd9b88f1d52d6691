// Package storetest is the conformance suite for a [store.Store].
package storetest

import (
	"reflect"
	"sync/atomic"
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/store"
)

// Open returns an empty store that reads the time from clock, and that shares
// nothing with any other that it has returned.
type Open func(t *testing.T, clock func() time.Time) store.Store

// Run tests the stores that open returns against the contract of package store.
// Each case with several keys runs with them in one shard, and in many.
func Run(t *testing.T, open Open) {
	t.Helper()
	for _, group := range [][]testCase{counterCases, opCases, recordCases, raceCases, tableCases, backlogCases} {
		for _, c := range group {
			t.Run(c.name, func(t *testing.T) { c.run(newFixture(t, open, false)) })
			if c.spread {
				t.Run(c.name+" across shards", func(t *testing.T) { c.run(newFixture(t, open, true)) })
			}
		}
	}
}

type testCase struct {
	name   string
	spread bool
	run    func(*fixture)
}

const (
	one = amount.One

	// slack is how long past its time a backend may keep a window or a record.
	slack = time.Second
)

var start = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)

type fixture struct {
	*testing.T
	store   store.Store
	spread  bool
	elapsed atomic.Int64
}

func newFixture(t *testing.T, open Open, spread bool) *fixture {
	t.Helper()
	f := &fixture{T: t, spread: spread}
	f.store = open(t, f.now)
	return f
}

func (f *fixture) now() time.Time       { return start.Add(time.Duration(f.elapsed.Load())) }
func (f *fixture) pass(d time.Duration) { f.elapsed.Add(int64(d)) }

func (f *fixture) key(name string) store.Key {
	if f.spread {
		return store.Key{Shard: store.ShardOf(name), Name: name}
	}
	return store.Key{Shard: 7, Name: name}
}

func (f *fixture) window(name string, a, ceiling amount.Amount) store.Charge {
	return store.Charge{Key: f.key(name), Kind: store.Window, Amount: a, Ceiling: ceiling, TTL: time.Hour}
}

func (f *fixture) rolling(name string, a, ceiling amount.Amount, leaves time.Duration) store.Charge {
	return store.Charge{Key: f.key(name), Kind: store.Rolling, Amount: a, Ceiling: ceiling, Leaves: start.Add(leaves)}
}

func (f *fixture) bucket(name string, a, ceiling, rate amount.Amount, per time.Duration) store.Charge {
	return store.Charge{Key: f.key(name), Kind: store.Bucket, Amount: a, Ceiling: ceiling, Rate: rate, Per: per}
}

func (f *fixture) slot(name, holder string, a, ceiling amount.Amount) store.Charge {
	return store.Charge{Key: f.key(name), Kind: store.Slots, Amount: a, Ceiling: ceiling, TTL: time.Minute, Holder: holder}
}

func (f *fixture) record(name, value string) *store.Record {
	return &store.Record{Key: f.key(name), Value: []byte(value), TTL: time.Hour}
}

func with(c store.Charge, change func(*store.Charge)) store.Charge {
	change(&c)
	return c
}

func inMode(mode store.Mode, c store.Charge) store.Charge {
	c.Mode = mode
	return c
}

// apply runs op now, and requires its outcome.
func (f *fixture) apply(want store.Outcome, op store.Op) store.Result {
	f.Helper()
	op.Now = f.now()
	result, err := f.store.Apply(f.Context(), &op)
	f.must(err)
	if result.Outcome != want {
		f.Fatalf("outcome %d with levels %v, want outcome %d", result.Outcome, result.Levels, want)
	}
	return result
}

func (f *fixture) admit(charges ...store.Charge) []store.Level {
	f.Helper()
	return f.apply(store.Applied, store.Op{Charges: charges}).Levels
}

func (f *fixture) refuse(charges ...store.Charge) []store.Level {
	f.Helper()
	return f.apply(store.Refused, store.Op{Charges: charges}).Levels
}

func (f *fixture) level(c store.Charge) store.Level {
	f.Helper()
	c.Mode = store.Optional
	return f.apply(store.Applied, store.Op{Charges: []store.Charge{c}, DryRun: true}).Levels[0]
}

// holds requires the level of the counter that c names.
func (f *fixture) holds(c store.Charge, want amount.Amount) {
	f.Helper()
	if got := f.level(c).Used; got != want {
		f.Fatalf("counter %.40q holds %v, want %v", c.Key.Name, got, want)
	}
}

func (f *fixture) must(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
	}
}

func (f *fixture) same(got, want any) {
	f.Helper()
	if !reflect.DeepEqual(got, want) {
		f.Fatalf("got  %+v\nwant %+v", got, want)
	}
}
