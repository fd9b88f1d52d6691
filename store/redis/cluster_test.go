package redis_test

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
	"github.com/quotaweir/quotaweir/store"
	"github.com/quotaweir/quotaweir/store/redis"
)

// keyOn returns a key that lives on node.
func keyOn(s *redis.Store, node *testenv.Redis, name string) store.Key {
	for i := 0; ; i++ {
		if key := keyOf(fmt.Sprint(name, i)); s.AddrOf(key.Shard) == node.Addr {
			return key
		}
	}
}

func windowOn(s *redis.Store, node *testenv.Redis, name string) store.Charge {
	return window(keyOn(s, node, name).Name)
}

// moveSlot migrates a slot as redis-cli does, a key at a time, and calls midway when it has begun.
func moveSlot(t *testing.T, slot int, from, to *testenv.Redis, midway func()) {
	t.Helper()
	toID := to.Do("cluster", "myid")
	to.Do("cluster", "setslot", slot, "importing", from.Do("cluster", "myid"))
	from.Do("cluster", "setslot", slot, "migrating", toID)
	for {
		keys, err := from.Client().ClusterGetKeysInSlot(t.Context(), slot, 1).Result()
		if must(t, err); len(keys) == 0 {
			break
		}
		from.Do("migrate", "127.0.0.1", to.Port, keys[0], 0, 30_000)
	}
	midway()
	to.Do("cluster", "setslot", slot, "node", toID)
	from.Do("cluster", "setslot", slot, "node", toID)
}

func TestCluster(t *testing.T) {
	t.Parallel()
	c := testenv.StartRedisCluster(t, 2)
	a, b := c.Primaries[0], c.Primaries[1]

	t.Run("slots are Redis's own, and evenly spread", func(t *testing.T) {
		var onFirst int
		for shard := range uint16(store.Shards) {
			slot := redis.SlotOf(shard)
			if want := a.Do("cluster", "keyslot", fmt.Sprintf("qw:{%03x}:a}{b}", shard)); fmt.Sprint(slot) != want {
				t.Fatalf("shard %d is in slot %d, but Redis says %s", shard, slot, want)
			}
			onFirst += 1 - slot/8192
		}
		if onFirst < 480 || onFirst > 544 {
			t.Errorf("%d of 1,024 shards are in the first half of the slots", onFirst)
		}
	})

	t.Run("a plain URL of either node finds the cluster", func(t *testing.T) {
		for _, node := range c.Primaries {
			countsInEveryShard(t, node.URL())
		}
	})

	t.Run("a half-done op is finished by its repeat, once", func(t *testing.T) {
		s := open(t, redis.Options{URL: c.URL(), Prefix: freshPrefix()})
		limited, reported := windowOn(s, a, "limited"), windowOn(s, b, "reported")
		limited.Tally, limited.Within, reported.Ceiling = "row", amount.Max, amount.Unlimited
		op := opOf(limited, reported)
		op.Once = &store.Record{Key: keyOn(s, a, "once"), TTL: time.Hour}

		// Reading is allowed and writing is not, so the op fails in its second round.
		b.Do("acl", "setuser", "default", "-set")
		if _, err := s.Apply(t.Context(), op); !errors.Is(err, store.ErrUncertain) {
			t.Fatalf("error %v, want ErrUncertain", err)
		}
		b.Do("acl", "setuser", "default", "+set")
		op.Charges[0].Amount, op.Charges[1].Amount = 7*one, 7*one // The first copy's amounts stand.
		for range 2 {
			if result := apply(t, s, op); result.Outcome != store.Replayed || result.Levels[0].Used != 0 {
				t.Fatalf("result %+v, want the first copy's, on an empty counter", result)
			}
		}
		wantUsed(t, s, limited, one)
		wantUsed(t, s, reported, one)
		if row := drain(t, s)["row"]; row.Within != one {
			t.Errorf("the tally is %v, want 1", row.Within)
		}
	})

	t.Run("a bucket gets back only what has not drained", func(t *testing.T) {
		// Two seconds pass between the hold and its return, and another caller charges the bucket meanwhile.
		var (
			now     = time.Unix(1.7e9, 0)
			prefix  = freshPrefix()
			other   = open(t, redis.Options{URL: c.URL(), Prefix: prefix, Clock: func() time.Time { return now.Add(2 * time.Second) }})
			bucket  = store.Charge{Key: keyOn(other, a, "bucket"), Kind: store.Bucket, Amount: 5 * one, Ceiling: 99 * one, Rate: one, Per: time.Second}
			shared  = windowOn(other, b, "shared")
			batches int
			mu      sync.Mutex
		)
		shared.Ceiling = 50 * one
		filling := shared
		filling.Amount = shared.Ceiling
		s := open(t, redis.Options{URL: c.URL(), Prefix: prefix, Clock: func() time.Time {
			mu.Lock()
			defer mu.Unlock()
			// The look has a batch for each node, and the bucket, which has less room, is held next.
			if batches++; batches < 4 {
				return now
			} else if batches == 4 {
				if _, err := other.Apply(t.Context(), opOf(bucket, filling)); err != nil {
					t.Error(err)
				}
			}
			return now.Add(2 * time.Second)
		}})
		if result := apply(t, s, opOf(bucket, shared)); result.Outcome != store.Refused {
			t.Fatalf("result %+v, want a refusal", result)
		}
		wantUsed(t, other, bucket, 5*one)
	})

	t.Run("a reshard under load fails nothing", func(t *testing.T) {
		s := open(t, redis.Options{URL: c.URL(), Prefix: freshPrefix()})
		l := startLoad(t, s)
		for i := range 6 {
			key, from, to := loadCharge(i).Key, a, b
			if s.AddrOf(key.Shard) == b.Addr {
				from, to = b, a
			}
			moveSlot(t, redis.SlotOf(key.Shard), from, to, func() {
				// A new key is served by way of ASK while its slot moves.
				fresh := window("fresh")
				fresh.Key.Shard = key.Shard
				apply(t, s, opOf(fresh))
				wantUsed(t, s, fresh, one)
			})
			to.Do("script", "flush")
			l.awaitProgress(i)
		}
		l.verify(false)
		l.wantNoFailure()
	})
}

func TestLostClusterPrimary(t *testing.T) {
	t.Parallel()
	c := testenv.StartRedisCluster(t, 2)
	lost, other := c.Primaries[0], c.Primaries[1]
	replica := c.AddReplica(lost)
	s := open(t, redis.Options{URL: c.URL()})
	var elsewhere []int
	for i := range loadKeys {
		if s.AddrOf(loadCharge(i).Key.Shard) == other.Addr {
			elsewhere = append(elsewhere, i)
		}
	}
	here, there := windowOn(s, other, "w"), windowOn(s, lost, "w")
	l := startLoad(t, s)

	lost.Stop()
	testenv.Eventually(t, "the breaker to open", func() bool { return s.Stats().BreakerOpen })
	l.awaitProgress(elsewhere...)
	if _, err := s.Apply(t.Context(), opOf(here, there)); err == nil || errors.Is(err, store.ErrUncertain) {
		t.Errorf("an op on both nodes: error %v, want a certain one", err)
	}
	wantUsed(t, s, here, 0)
	if batches, err := s.Drain(t.Context()); err == nil || len(batches) != len(elsewhere) {
		t.Errorf("draining gave %d batches and error %v, want the living node's %d and an error", len(batches), err, len(elsewhere))
	}

	replica.Do("cluster", "failover", "takeover")
	l.verify(true)
	for i := range loadKeys {
		if slices.Contains(elsewhere, i) {
			wantUsed(t, s, loadCharge(i), amount.Amount(l.applied[i].Load())*one)
		}
	}
	testenv.Eventually(t, "the lost node to be forgotten", func() bool { return !s.Stats().BreakerOpen })
}
