package redis_test

import (
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
	"github.com/quotaweir/quotaweir/store"
	"github.com/quotaweir/quotaweir/store/memory"
	"github.com/quotaweir/quotaweir/store/redis"
)

func TestAUserOverItsQuotaGetsNobodyElseDenied(t *testing.T) {
	t.Parallel()
	s := open(t, redis.Options{URL: testenv.StartRedisCluster(t, 2).URL()})
	// The flood's own limit is the larger, and runs out while it races.
	global, own := withCeiling(window("global"), 100*one), withCeiling(window("flooder"), 1000*one)
	spent := own
	spent.Amount = 990 * one
	apply(t, s, opOf(spent))

	var wg sync.WaitGroup
	for range 300 {
		wg.Go(func() {
			for range 5 {
				if _, err := s.Apply(t.Context(), opOf(global, own)); err != nil {
					t.Error(err)
				}
			}
		})
	}
	for i := range 30 {
		wantOutcome(t, s, opOf(global, withCeiling(window(fmt.Sprint("innocent", i)), 1000*one)), store.Applied)
	}
	wg.Wait()
	wantUsed(t, s, global, 40*one)
}

// The clock is read once for each round trip.
func TestARecordedReservationWithAKeyTakesFourTrips(t *testing.T) {
	t.Parallel()
	var trips atomic.Int64
	p := startProxy(t, testenv.StartRedisCluster(t, 1).Primaries[0].Addr)
	s := open(t, redis.Options{URL: "redis://" + p.addr, Timeout: time.Second, Clock: func() time.Time {
		trips.Add(1)
		return goldenTime
	}})
	// A fifth of the timeout, as 20 ms are of the default.
	p.lag.Store(int64(200 * time.Millisecond))
	op := opOf(loadCharge(0), loadCharge(1), loadCharge(2))
	op.Put, op.Once, op.OnceShards = record("reservation", "plan"), record("once", "memo"), []uint16{1, 2}
	op.Put.Key.Shard, op.Once.Key.Shard = op.Charges[0].Key.Shard, op.Charges[0].Key.Shard
	wantOutcome(t, s, op, store.Applied)
	if n := trips.Load(); n != 4 {
		t.Errorf("it took %d trips, want 4", n)
	}
	p.lag.Store(0)
	if value, err := s.Get(t.Context(), op.Put.Key); string(value) != "plan" {
		t.Errorf("the reservation is %q, %v", value, err)
	}
}

func TestARepeatIsFoundFromAnyShard(t *testing.T) {
	t.Parallel()
	single, cluster := testenv.StartRedis(t), testenv.StartRedisCluster(t, 1).Primaries[0]
	for _, r := range []*testenv.Redis{nil, single, cluster} {
		var s store.Store = memory.New(memory.Options{})
		if r != nil {
			s = open(t, redis.Options{URL: r.URL()})
		}
		shared := window("shared")
		copyIn := func(home int, name string, lookIn ...uint16) *store.Op {
			op := opOf(window(fmt.Sprint(name, home)), shared)
			op.Once, op.OnceShards = record(name, fmt.Sprint("from ", home)), lookIn
			op.Once.Key.Shard = op.Charges[0].Key.Shard
			return op
		}
		var wg sync.WaitGroup
		for home := range 20 {
			wg.Go(func() {
				if _, err := s.Apply(t.Context(), copyIn(home, "raced", 0)); err != nil {
					t.Error(err)
				}
			})
		}
		wg.Wait()
		wantUsed(t, s, shared, one)
		wantOutcome(t, s, copyIn(1, "later", 0), store.Applied)
		if memo := wantOutcome(t, s, copyIn(2, "later", 0), store.Replayed).Memo; string(memo) != "from 1" {
			t.Errorf("the repeat got %q", memo)
		}
		if r == nil {
			continue
		}

		// As the first release writes it, and as it looks for it.
		old := copyIn(1, "old")
		wantOutcome(t, s, old, store.Applied)
		wantOutcome(t, s, copyIn(2, "old", old.Once.Key.Shard), store.Replayed)
		old = opOf(shared)
		old.Once = &store.Record{Key: store.Key{Shard: shared.Key.Shard, Name: "later"}, TTL: time.Hour}
		wantOutcome(t, s, old, store.Replayed)
		wantOutcome(t, s, copyIn(1, "uncharged", 7), store.Applied)
		old.Once.Key = store.Key{Shard: 7, Name: "uncharged"}
		wantOutcome(t, s, old, store.Replayed)
		wantUsed(t, s, shared, 4*one)

		// Only pointers stay beside the answer. If that is evicted, the key is forgotten.
		lead := fmt.Sprintf("qw:{%03x}~olater", store.ShardOf("later"))
		testenv.Eventually(t, "the lead to be a pointer", func() bool { return r.Do("strlen", lead) == "40" })
		r.Do("del", fmt.Sprintf("qw:{%03x}:later", copyIn(1, "later").Once.Key.Shard))
		wantOutcome(t, s, copyIn(2, "later", 0), store.Applied)
	}
}

func TestAnAnswerWrittenAheadOfTheTalliesIsFinishedByARepeat(t *testing.T) {
	t.Parallel()
	c := testenv.StartRedisCluster(t, 2)
	a, b := c.Primaries[0], c.Primaries[1]
	s := open(t, redis.Options{URL: c.URL(), Clock: time.Now})
	op := opOf(windowOn(s, a, "user"), windowOn(s, b, "global"))
	op.Charges[1].Tally, op.Charges[1].Within = "row", amount.Max
	op.Once = &store.Record{Key: keyOn(s, a, "once"), Value: []byte("first"), TTL: time.Hour}

	// The backlog is spoilt after the look, so only the tally fails.
	backlog := fmt.Sprintf("qw:{%03x}!backlog", op.Charges[1].Key.Shard)
	var batches atomic.Int64
	spoiling := open(t, redis.Options{URL: c.URL(), Clock: func() time.Time {
		if batches.Add(1) == 3 {
			b.Do("set", backlog, "in the way")
		}
		return time.Now()
	}})
	if _, err := spoiling.Apply(t.Context(), op); err == nil || !strings.Contains(err.Error(), "may have") {
		t.Fatalf("error %v, want an uncertain one", err)
	}
	b.Do("del", backlog)
	op.Once.Value = []byte("second")
	for range 2 {
		if memo := wantOutcome(t, s, op, store.Replayed).Memo; string(memo) != "first" {
			t.Errorf("the repeat got %q", memo)
		}
	}
	wantUsed(t, s, op.Charges[1], one)
	if row := drain(t, s)["row"]; row.Within != one {
		t.Errorf("the tally is %v, want 1", row.Within)
	}
}

func TestASettlementThatWasCutShortIsFinishedAtItsOwnAmounts(t *testing.T) {
	t.Parallel()
	c := testenv.StartRedisCluster(t, 2)
	a, b := c.Primaries[0], c.Primaries[1]
	s := open(t, redis.Options{URL: c.URL()})
	put := &store.Record{Key: keyOn(s, a, "reservation"), Value: []byte("plan"), TTL: time.Hour}
	apply(t, s, &store.Op{Put: put})
	settlement := func(used amount.Amount) *store.Op {
		op := opOf(windowOn(s, a, "user"), windowOn(s, b, "global"))
		for i := range op.Charges {
			op.Charges[i].Amount, op.Charges[i].Ceiling = used, amount.Unlimited
		}
		op.Take = &put.Key
		return op
	}

	// The look does not touch the claim, so only the charge in that shard fails.
	claim := fmt.Sprintf("qw:{%03x}~f%03x%s", settlement(0).Charges[1].Key.Shard, put.Key.Shard, put.Key.Name)
	b.Do("set", claim, "x")
	if _, err := s.Apply(t.Context(), settlement(3*one)); err == nil {
		t.Fatal("the first settlement went through")
	}
	b.Do("del", claim)
	for _, level := range wantOutcome(t, s, settlement(7*one), store.Gone).Levels {
		if level.Used != 3*one {
			t.Errorf("a counter holds %v, want 3", level.Used)
		}
	}
	lead := fmt.Sprintf("qw:{%03x}~t%s", put.Key.Shard, put.Key.Name)
	testenv.Eventually(t, "the lead to go", func() bool { return a.Do("exists", lead) == "0" })
}
