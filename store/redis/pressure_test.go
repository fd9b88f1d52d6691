package redis_test

import (
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
	"github.com/quotaweir/quotaweir/store"
	"github.com/quotaweir/quotaweir/store/memory"
	"github.com/quotaweir/quotaweir/store/redis"
)

func wantOutcome(t testing.TB, s store.Store, op *store.Op, want store.Outcome) store.Result {
	t.Helper()
	result := apply(t, s, op)
	if result.Outcome != want {
		t.Fatalf("result %+v, want outcome %d", result, want)
	}
	return result
}

func withCeiling(c store.Charge, ceiling amount.Amount) store.Charge {
	c.Ceiling = ceiling
	return c
}

func record(name, value string) *store.Record {
	return &store.Record{Key: keyOf(name), Value: []byte(value), TTL: time.Hour}
}

func TestFullRedis(t *testing.T) {
	t.Parallel()
	r := testenv.StartRedis(t)
	decidesWhenFull(t, r.URL(), r)
}

func TestFullCluster(t *testing.T) {
	t.Parallel()
	c := testenv.StartRedisCluster(t, 2)
	decidesWhenFull(t, c.URL(), c.Primaries...)
}

func decidesWhenFull(t *testing.T, url string, servers ...*testenv.Redis) {
	s := open(t, redis.Options{URL: url})
	spent, half, fresh := withCeiling(window("spent"), one), withCeiling(loadCharge(0), 3*one), window("fresh")
	reserve, first := opOf(spent, half), opOf(window("repeated"))
	reserve.Put, first.Once, first.OnceShards = record("reservation", "plan"), record("once", "memo"), []uint16{0}
	apply(t, s, reserve)
	apply(t, s, first)
	setMemory := func(bytes int) {
		for _, r := range servers {
			r.Do("config", "set", "maxmemory", bytes)
		}
	}
	setMemory(1)

	regardless, keyed, reserving := window("regardless"), opOf(spent, fresh), opOf(spent, fresh)
	regardless.Mode, keyed.Once, keyed.OnceShards, reserving.Put = store.Regardless, record("new", "memo"), []uint16{0}, record("new put", "")
	for _, op := range []*store.Op{opOf(spent), opOf(fresh, spent), opOf(regardless, spent), keyed, reserving} {
		wantOutcome(t, s, op, store.Refused)
	}
	wantOutcome(t, s, first, store.Replayed)

	keyed.Charges, reserving.Charges = []store.Charge{half}, []store.Charge{half}
	for _, op := range []*store.Op{opOf(fresh), opOf(half, fresh), keyed, reserving} {
		if _, err := s.Apply(t.Context(), op); !errors.Is(err, store.ErrFull) || errors.Is(err, store.ErrUncertain) {
			t.Errorf("error %v, want a certain ErrFull", err)
		}
	}
	for _, want := range []store.Outcome{store.Applied, store.Applied, store.Refused} {
		wantOutcome(t, s, opOf(half), want)
	}

	// A replica that starts now works too.
	s = open(t, redis.Options{URL: url})
	value, err := s.Get(t.Context(), reserve.Put.Key)
	if must(t, err); string(value) != "plan" {
		t.Errorf("the reservation is %q", value)
	}
	settle := opOf(withCeiling(half, amount.Unlimited), withCeiling(window("used after all"), amount.Unlimited))
	settle.Charges[0].Amount, settle.Take = -one, &reserve.Put.Key
	wantOutcome(t, s, settle, store.Applied)
	wantUsed(t, s, settle.Charges[1], one)
	if row := drain(t, s)[half.Tally]; row.Within != 2*one {
		t.Errorf("the tally is %v, want 2", row.Within)
	}
	must(t, s.Delete(t.Context(), spent.Key))

	setMemory(0)
	for _, c := range []store.Charge{fresh, regardless, spent} {
		wantUsed(t, s, c, 0)
		wantOutcome(t, s, opOf(c), store.Applied)
	}
}

func TestEvictionsAreCountedAndLogged(t *testing.T) {
	t.Parallel()
	r := testenv.StartRedis(t)
	seesEvictions(t, r.URL(), r)
}

func seesEvictions(t *testing.T, url string, r *testenv.Redis) {
	r.Do("config", "set", "maxmemory-policy", "volatile-lru")
	r.Do("config", "set", "maxmemory", "4mb")
	log := new(logBook)
	s := open(t, redis.Options{URL: url, Logger: log.logger()})
	for i := 0; strings.Contains(r.Do("info", "stats"), "evicted_keys:0"); i++ {
		apply(t, s, &store.Op{Put: record(fmt.Sprint(i), strings.Repeat("x", 20_000))})
	}
	testenv.Eventually(t, "every eviction to be counted", func() bool {
		return strings.Contains(r.Do("info", "stats"), fmt.Sprintf("evicted_keys:%d\r", s.Stats().Evicted))
	})
	if !strings.Contains(log.String(), "is evicting keys") {
		t.Errorf("the log:\n%s", log)
	}
}

func TestLostDataIsNoticed(t *testing.T) {
	t.Parallel()
	r := testenv.StartRedis(t)
	seesLoss(t, r.URL(), r)
}

func TestDataLostByOneNodeIsNoticed(t *testing.T) {
	t.Parallel()
	c := testenv.StartRedisCluster(t, 2)
	seesLoss(t, c.URL(), c.Primaries...)
}

// seesLoss flushes each server in turn. Both replicas must notice, whichever writes the marker again.
func seesLoss(t *testing.T, url string, servers ...*testenv.Redis) {
	logs := []*logBook{new(logBook), new(logBook)}
	var stores []*redis.Store
	for _, log := range logs {
		stores = append(stores, open(t, redis.Options{URL: url, Logger: log.logger()}))
	}
	for flushed, r := range servers {
		for _, key := range r.Client().Keys(t.Context(), "*").Val() {
			if r.Do("ttl", key) == "-1" {
				t.Errorf("%s never expires", key)
			}
		}
		r.Do("flushall")
		for i, s := range stores {
			testenv.Eventually(t, "the loss to be noticed", func() bool { return s.Stats().Losses > uint64(flushed) })
			if n := strings.Count(logs[i].String(), "the store lost its data"); n != flushed+1 {
				t.Errorf("%d warnings after %d flushes:\n%s", n, flushed+1, logs[i])
			}
		}
	}
}

func TestBucketsRefillAfterTheClockStepsBack(t *testing.T) {
	t.Parallel()
	var elapsed atomic.Int64
	clock := func() time.Time { return goldenTime.Add(time.Duration(elapsed.Load())) }
	for name, s := range map[string]store.Store{
		"memory":  memory.New(memory.Options{Clock: clock}),
		"redis":   open(t, redis.Options{URL: testenv.StartRedis(t).URL(), Clock: clock}),
		"cluster": open(t, redis.Options{URL: testenv.StartRedisCluster(t, 1).URL(), Clock: clock}),
	} {
		for _, step := range []time.Duration{time.Second, time.Minute, 24 * time.Hour} {
			b := store.Charge{Key: keyOf(step.String()), Kind: store.Bucket, Amount: 10 * one, Ceiling: 10 * one, Rate: 10 * one, Per: time.Second}
			apply(t, s, opOf(b))
			elapsed.Add(-int64(step))
			b.Amount = one
			admitted := 0
			for range 21 { // twice as fast as it refills, for a second
				if apply(t, s, opOf(b, window("global"))).Outcome == store.Applied {
					admitted++
				}
				elapsed.Add(int64(50 * time.Millisecond))
			}
			if admitted != 10 {
				t.Errorf("%s admitted %d in the second after a step of %v, want 10", name, admitted, step)
			}
		}
	}
}
