package redis_test

import (
	"context"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
	"github.com/quotaweir/quotaweir/store"
	"github.com/quotaweir/quotaweir/store/redis"
)

const benchKeys = 10_000

var benchShapes = []struct {
	name  string
	kinds []store.Kind
	tally string
}{
	{"window", []store.Kind{store.Window}, ""},
	{"bucket", []store.Kind{store.Bucket}, ""},
	{"rolling", []store.Kind{store.Rolling}, ""},
	{"slots", []store.Kind{store.Slots}, ""},
	{"three", []store.Kind{store.Bucket, store.Window, store.Window}, ""},
	{"tallied", []store.Kind{store.Window}, "row"},
}

// benchOps returns an op for each of n keys. Whole keys are 40 bytes long.
func benchOps(n int, kinds []store.Kind, tally string) []store.Op {
	ops, now := make([]store.Op, n), time.Now()
	for i := range ops {
		ops[i].Now = now
		for j, kind := range kinds {
			ops[i].Charges = append(ops[i].Charges, store.Charge{
				Key:  store.Key{Shard: uint16(i % store.Shards), Name: fmt.Sprintf("bench/limit-%d/user-%012d", j, i)},
				Kind: kind, Amount: one, Ceiling: amount.Max, Tally: tally,
				Leaves: now.Add(time.Hour), Rate: one, Per: time.Minute,
			})
		}
	}
	return ops
}

// inParallel runs do for 0 to n-1.
func inParallel(callers, n int, do func(i int)) {
	var (
		wg   sync.WaitGroup
		next atomic.Int64
	)
	for range callers {
		wg.Go(func() {
			for i := int(next.Add(1)); i <= n; i = int(next.Add(1)) {
				do(i - 1)
			}
		})
	}
	wg.Wait()
}

func info(b *testing.B, r *testenv.Redis, section, name string) float64 {
	b.Helper()
	n, err := strconv.ParseFloat(r.Client().InfoMap(b.Context(), section).Item(section, name), 64)
	must(b, err)
	return n
}

// measure reports the CPU time of this process and of Redis, which a busy machine disturbs less than the clock.
func measure(b *testing.B, r *testenv.Redis, callers int, do func(i int)) {
	b.Helper()
	cpu := func() (own, server float64) {
		var usage syscall.Rusage
		must(b, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
		return float64(usage.Utime.Nano() + usage.Stime.Nano()), 1e9 * (info(b, r, "CPU", "used_cpu_user") + info(b, r, "CPU", "used_cpu_sys"))
	}
	own, server := cpu()
	b.ReportAllocs()
	b.ResetTimer()
	inParallel(callers, b.N, do)
	b.StopTimer()
	ownAfter, serverAfter := cpu()
	b.ReportMetric((ownAfter-own)/float64(b.N), "go-ns/op")
	b.ReportMetric((serverAfter-server)/float64(b.N), "redis-ns/op")
}

func applier(b *testing.B, s store.Store, ops []store.Op) func(int) {
	end := time.Now().Add(time.Hour)
	copies := sync.Pool{New: func() any { return new(store.Op) }}
	return func(i int) {
		op := copies.Get().(*store.Op)
		defer copies.Put(op)
		op.Now, op.Charges = ops[0].Now, append(op.Charges[:0], ops[i%len(ops)].Charges...)
		for j := range op.Charges {
			op.Charges[j].TTL = time.Until(end) // as for a calendar window
		}
		if result, err := s.Apply(context.Background(), op); err != nil || result.Outcome != store.Applied {
			b.Error(result, err)
		}
	}
}

func BenchmarkApply(b *testing.B) {
	r := testenv.StartRedis(b)
	for _, shape := range benchShapes {
		s := open(b, redis.Options{URL: r.URL(), Prefix: shape.name[:2] + ":"})
		do := applier(b, s, benchOps(benchKeys, shape.kinds, shape.tally))
		for _, callers := range []int{1, 128} {
			warm := sync.OnceFunc(func() { inParallel(128, benchKeys, do) })
			b.Run(fmt.Sprintf("%s/callers=%d", shape.name, callers), func(b *testing.B) {
				warm()
				before := s.Stats().Calls
				measure(b, r, callers, do)
				b.ReportMetric(float64(b.N)/float64(s.Stats().Calls-before), "ops/call")
			})
		}
	}
}

// BenchmarkIncrExpire is the yardstick for one caller: a counter that checks nothing.
func BenchmarkIncrExpire(b *testing.B) {
	r := testenv.StartRedis(b)
	ops := benchOps(benchKeys, []store.Kind{store.Window}, "")
	measure(b, r, 1, func(i int) {
		key, ctx := ops[i%len(ops)].Charges[0].Key.Name, context.Background()
		if _, err := r.Client().Pipelined(ctx, func(p goredis.Pipeliner) error {
			p.IncrBy(ctx, key, 1)
			p.Expire(ctx, key, time.Hour)
			return nil
		}); err != nil {
			b.Error(err)
		}
	})
}

// BenchmarkBytes reports how much Redis's used_memory grows for each new counter. Run it with -benchtime 1x.
func BenchmarkBytes(b *testing.B) {
	const counters = 100_000
	for _, shape := range benchShapes[:4] {
		b.Run(shape.name, func(b *testing.B) {
			r := testenv.StartRedis(b)
			do := applier(b, open(b, redis.Options{URL: r.URL()}), benchOps(counters, shape.kinds, ""))
			before := info(b, r, "Memory", "used_memory")
			for b.Loop() {
				inParallel(128, counters, do)
			}
			b.ReportMetric((info(b, r, "Memory", "used_memory")-before)/counters, "B/counter")
		})
	}
}
