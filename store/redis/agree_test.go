package redis_test

import (
	"cmp"
	"flag"
	"fmt"
	"maps"
	"math/big"
	"reflect"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
	"github.com/quotaweir/quotaweir/store"
	"github.com/quotaweir/quotaweir/store/memory"
	"github.com/quotaweir/quotaweir/store/redis"
)

func init() {
	_ = flag.Set("rapid.seed", "1") // The command line may still choose another.
	_ = flag.Set("rapid.nofailfile", "true")
}

const decade = 3650 * 24 * time.Hour

// anySize draws every order of magnitude up to most alike, and round numbers and their neighbours often.
func anySize(t *rapid.T, label string, most int64) int64 {
	scale := int64(1)
	for range rapid.IntRange(0, 18).Draw(t, label+" digits") {
		if scale <= most/10 {
			scale *= 10
		}
	}
	n := rapid.Int64Range(1, 9).Draw(t, label) * scale
	switch rapid.IntRange(0, 3).Draw(t, label+" offset") {
	case 1:
		n--
	case 2:
		n -= rapid.Int64Range(0, scale).Draw(t, label+" rest")
	}
	return min(max(n, 1), most)
}

func anyAmount(t *rapid.T, label string) amount.Amount {
	return amount.Amount(anySize(t, label, int64(amount.Max)))
}

func anyMicros(t *rapid.T, label string, most time.Duration) time.Duration {
	return time.Duration(anySize(t, label, most.Microseconds())) * time.Microsecond
}

// timeline draws ops on a few counters, at one scale of amounts and of time so that they meet.
type timeline struct {
	*rapid.T
	cluster bool
	now     time.Time
	size    amount.Amount
	tick    time.Duration
	puts    []store.Key
	serial  int
}

func (l *timeline) upTo(n int, label string) int { return rapid.IntRange(0, n).Draw(l.T, label) }

func (l *timeline) amount(label string) amount.Amount {
	if l.upTo(5, label+" scale") == 5 {
		return anyAmount(l.T, label)
	}
	return l.size.Scale(int64(l.upTo(8, label)), 4)
}

func (l *timeline) duration(label string) time.Duration {
	return l.tick * time.Duration(l.upTo(6, label))
}

func (l *timeline) charge(kind store.Kind, name int) store.Charge {
	c := store.Charge{
		Key: keyOf(fmt.Sprint(kind, "/", name)), Kind: kind, Mode: store.Mode(max(l.upTo(4, "mode")-2, 0)),
		Amount: l.amount("amount"), Ceiling: l.amount("ceiling").Scale(3, 1), Within: l.amount("within"),
		TTL: l.duration("ttl"), Leaves: l.now.Add(l.duration("leaves")).Truncate(l.tick * 2),
		Rate: l.amount("rate"), Per: l.tick * 3, Holder: fmt.Sprint(l.upTo(4, "holder")),
		Tally: []string{"", "a", "b"}[l.upTo(2, "tally")],
	}
	if kind == store.Slots {
		c.Amount, c.Ceiling = min(c.Amount, 1)*one, amount.Amount(l.upTo(8, "slots"))*one/2
	}
	if l.upTo(4, "unlimited") == 4 {
		c.Ceiling = amount.Unlimited
	}
	if l.upTo(4, "refund") == 4 {
		c.Amount = -c.Amount
	}
	if l.cluster {
		// A charge that is given back still renews its counter, and cannot restore a holder's earlier lease.
		l.serial++
		c.Rate = l.size
		if c.Tally != "" {
			c.Tally = c.Key.Name // Each shard's backlog stops at the largest amount by itself.
		}
		if kind == store.Window {
			c.TTL = 10 * decade
		} else if c.Amount > 0 {
			c.Holder = fmt.Sprint(l.serial)
		}
	}
	return c
}

func (l *timeline) op() *store.Op {
	op := &store.Op{Now: l.now, DryRun: l.upTo(9, "dry") == 9}
	for _, i := range rapid.SliceOfNDistinct(rapid.IntRange(0, 7), 1, 4, rapid.ID).Draw(l.T, "counters") {
		op.Charges = append(op.Charges, l.charge(store.Window+store.Kind(i%4), i/4))
	}
	l.serial++
	record := func(name string) *store.Record {
		return &store.Record{Key: keyOf(name), Value: fmt.Append(nil, l.serial), TTL: l.duration("record ttl") + time.Second}
	}
	if l.upTo(4, "once") == 4 {
		op.Once = record(fmt.Sprint("once", l.upTo(2, "once key")))
		if l.upTo(1, "roams") == 1 {
			op.Once.Key = store.Key{Shard: op.Charges[0].Key.Shard, Name: "roaming " + op.Once.Key.Name}
			op.OnceShards = []uint16{0}
		}
	}
	if len(l.puts) > 0 && l.upTo(4, "take") == 4 {
		op.Take = &l.puts[l.upTo(len(l.puts)-1, "take key")]
		op.Leave = []byte("left")[:l.upTo(1, "leave")*4]
	}
	if l.upTo(4, "put") == 4 {
		op.Put = record(fmt.Sprint("put", l.serial))
		l.puts = append(l.puts, op.Put.Key)
	}
	return op
}

func TestMemoryAndRedisAgree(t *testing.T) {
	t.Parallel()
	agree(t, testenv.StartRedis(t).URL(), false)
}

func TestMemoryAndClusterAgree(t *testing.T) {
	t.Parallel()
	agree(t, testenv.StartRedisCluster(t, 2).URL(), true)
}

func agree(outer *testing.T, url string, cluster bool) {
	rapid.Check(outer, func(t *rapid.T) {
		l := &timeline{
			T: t, cluster: cluster, now: time.UnixMicro(1.7e15 + anySize(t, "start", 1e9)),
			size: anyAmount(t, "size"), tick: anyMicros(t, "tick", 90*24*time.Hour),
		}
		clock := func() time.Time { return l.now }
		want := memory.New(memory.Options{Clock: clock})
		got, err := redis.Open(redis.Options{URL: url, Prefix: freshPrefix(), Clock: clock, Timeout: patient})
		must(outer, err)
		defer got.Close()

		for range 16 {
			l.now = l.now.Add(l.tick * time.Duration(l.upTo(6, "wait")) / 2).Truncate(time.Microsecond)
			ops := make([]*store.Op, 1+l.upTo(3, "batch"))
			for i := range ops {
				ops[i] = l.op()
			}
			results, errs := applyAll(t, got, ops, cluster)
			for i, op := range ops {
				expected, err := want.Apply(t.Context(), op)
				if err = cmp.Or(err, errs[i]); err != nil || !reflect.DeepEqual(results[i], expected) {
					t.Fatalf("op %+v\nredis  %+v\nmemory %+v\nerror %v", op, results[i], expected, err)
				}
			}
		}
		for _, key := range l.puts {
			a, errA := got.Get(t.Context(), key)
			b, errB := want.Get(t.Context(), key)
			if errA != nil || errB != nil || !reflect.DeepEqual(a, b) {
				t.Fatalf("record %v: redis %q, %v; memory %q, %v", key, a, errA, b, errB)
			}
		}
		if a, b := drain(outer, got), drain(outer, want); !maps.Equal(a, b) {
			t.Fatalf("backlog: redis %v, memory %v", a, b)
		}
	})
}

func applyAll(t *rapid.T, s *redis.Store, ops []*store.Op, inTurn bool) ([]store.Result, []error) {
	// Only Apply knows where else to look for a Once.
	if !inTurn && !slices.ContainsFunc(ops, func(op *store.Op) bool { return op.OnceShards != nil }) {
		return s.ApplyTogether(t.Context(), ops...)
	}
	results, errs := make([]store.Result, len(ops)), make([]error, len(ops))
	for i, op := range ops {
		results[i], errs[i] = s.Apply(t.Context(), op)
	}
	return results, errs
}

// The reference keeps a bucket's level times its period as one big integer, so it has nothing to round.
func TestBucketsMatchBigIntegers(outer *testing.T) {
	outer.Parallel()
	var now time.Time
	clock := func() time.Time { return now }
	stores := map[string]store.Store{
		"memory": memory.New(memory.Options{Clock: clock}),
		"redis":  open(outer, redis.Options{URL: testenv.StartRedis(outer).URL(), Clock: clock}),
	}
	rapid.Check(outer, func(t *rapid.T) {
		now = time.UnixMicro(1.7e15)
		c := store.Charge{Key: keyOf(freshPrefix()), Kind: store.Bucket, Ceiling: amount.Unlimited, Rate: anyAmount(t, "rate"), Per: anyMicros(t, "per", decade)}
		per, scaled := big.NewInt(c.Per.Microseconds()), new(big.Int)
		for range 12 {
			used, carry := new(big.Int).DivMod(new(big.Int).Neg(scaled), per, new(big.Int))
			want := store.Level{Used: amount.Amount(-used.Int64()), Carry: carry.Int64()}
			c.Amount = anyAmount(t, "amount")
			for name, s := range stores {
				if got := apply(outer, s, opOf(c)).Levels[0]; !reflect.DeepEqual(got, want) {
					t.Fatalf("%s has %+v, want %+v", name, got, want)
				}
			}
			after := store.Level{Used: want.Used.Add(c.Amount), Carry: want.Carry}
			scaled.Mul(big.NewInt(int64(after.Used)), per).Sub(scaled, carry)

			// Wait up to a little past empty, or any time at all.
			wait := min(after.Drained(0, c.Rate, c.Per), decade/2)
			wait = wait/time.Duration(rapid.IntRange(1, 3).Draw(t, "share")) - time.Duration(rapid.IntRange(0, 1).Draw(t, "short"))*time.Microsecond
			if rapid.Bool().Draw(t, "any wait") {
				wait = anyMicros(t, "wait", decade/2)
			}
			wait = max(wait, 0).Truncate(time.Microsecond)
			now = now.Add(wait)
			if scaled.Sub(scaled, new(big.Int).Mul(big.NewInt(wait.Microseconds()), big.NewInt(int64(c.Rate)))).Sign() < 0 {
				scaled.SetInt64(0)
			}
		}
	})
}
