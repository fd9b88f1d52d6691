package memory_test

import (
	"errors"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/store"
	"github.com/quotaweir/quotaweir/store/memory"
	"github.com/quotaweir/quotaweir/store/storetest"
)

func TestConformance(t *testing.T) {
	storetest.Run(t, func(_ *testing.T, clock func() time.Time) store.Store {
		return memory.New(memory.Options{Clock: clock})
	})
}

func window(name string, ttl time.Duration) store.Charge {
	return store.Charge{Key: store.Key{Shard: store.ShardOf(name), Name: name}, Kind: store.Window, Amount: amount.One, Ceiling: amount.Unlimited, TTL: ttl}
}

func opOf(charges ...store.Charge) *store.Op { return &store.Op{Charges: charges} }

func TestFullStoreForgetsNothingLive(t *testing.T) {
	now := time.Unix(1e9, 0)
	s := memory.New(memory.Options{MaxCounters: 3, Clock: func() time.Time { return now }})
	apply := func(op *store.Op, want error) store.Result {
		t.Helper()
		result, err := s.Apply(t.Context(), op)
		if !errors.Is(err, want) {
			t.Fatalf("error %v, want %v", err, want)
		}
		return result
	}
	apply(opOf(window("hour", time.Hour), window("minute", time.Minute)), nil)
	apply(opOf(window("hour", time.Hour), window("a", time.Hour), window("b", time.Hour)), store.ErrFull)
	apply(&store.Op{Put: &store.Record{Key: store.Key{Name: "record"}, TTL: time.Hour}}, nil)
	apply(&store.Op{Once: &store.Record{Key: store.Key{Name: "once"}, TTL: time.Hour}}, store.ErrFull)
	apply(opOf(window("a", time.Hour)), store.ErrFull)
	apply(&store.Op{Charges: []store.Charge{window("a", time.Hour)}, DryRun: true}, nil)
	if used := apply(opOf(window("hour", time.Hour)), nil).Levels[0].Used; used != amount.One {
		t.Fatalf("the live counter holds %v, want 1", used)
	}

	now = now.Add(time.Minute)
	apply(opOf(window("a", time.Hour)), nil)
	apply(opOf(window("b", time.Hour)), store.ErrFull)
	refund := window("a", 0)
	refund.Amount = -amount.One
	apply(opOf(refund), nil)
	apply(opOf(window("b", time.Hour)), nil)
}

func TestRacingCallersFillTheStoreExactly(t *testing.T) {
	var seconds atomic.Int64
	s := memory.New(memory.Options{MaxCounters: 500, Clock: func() time.Time { return time.Unix(1e9+seconds.Load(), 0) }})
	for round := range 5 {
		var (
			wg       sync.WaitGroup
			admitted atomic.Int64
		)
		for worker := range 8 {
			wg.Go(func() {
				for i := range 63 {
					if _, err := s.Apply(t.Context(), opOf(window(fmt.Sprint(round, worker, i), time.Second))); err == nil {
						admitted.Add(1)
					}
				}
			})
		}
		wg.Wait()
		if admitted.Load() != 500 || s.Len() != 500 {
			t.Fatalf("round %d: %d of 504 admitted and %d kept, want 500", round, admitted.Load(), s.Len())
		}
		seconds.Add(1)
	}
}

func TestExpiredCountersMakeWayLongBeforeTheCap(t *testing.T) {
	now := time.Unix(1e9, 0)
	s := memory.New(memory.Options{Clock: func() time.Time { return now }})
	for i := range 50_000 {
		now = now.Add(time.Millisecond)
		if _, err := s.Apply(t.Context(), opOf(window(strconv.Itoa(i), time.Second))); err != nil {
			t.Fatal(err)
		}
	}
	if s.Len() > 4000 {
		t.Fatalf("%d counters are kept, of which at most 2,000 are live", s.Len())
	}
}

func TestBacklogIsBounded(t *testing.T) {
	s := memory.New(memory.Options{MaxCounters: 2})
	if err := s.Note(t.Context(), store.Row{Name: "a", Within: 1}, store.Row{Name: "b", Within: 1}); err != nil {
		t.Fatal(err)
	}
	c := window("w", time.Hour)
	c.Tally = "c"
	if _, err := s.Apply(t.Context(), opOf(c)); !errors.Is(err, store.ErrFull) || s.Len() != 0 {
		t.Fatalf("a third row: error %v with %d counters, want ErrFull with none", err, s.Len())
	}
	c.Tally = "a"
	if _, err := s.Apply(t.Context(), opOf(c)); err != nil {
		t.Fatalf("a known row: %v", err)
	}
}
