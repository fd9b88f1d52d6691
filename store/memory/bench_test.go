package memory_test

import (
	"fmt"
	"math/rand/v2"
	"runtime"
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/store"
	"github.com/quotaweir/quotaweir/store/memory"
)

func BenchmarkApply(b *testing.B) {
	for name, kind := range map[string]store.Kind{"window": store.Window, "bucket": store.Bucket} {
		for _, live := range []int{10_000, 1_000_000} {
			b.Run(fmt.Sprintf("%s/keys=%d", name, live), func(b *testing.B) { benchmarkApply(b, kind, live) })
		}
	}
}

func benchmarkApply(b *testing.B, kind store.Kind, live int) {
	keys := make([]store.Key, live)
	for i := range keys {
		keys[i] = window(fmt.Sprintf("bench/per-user/cost/%012d", i), 0).Key
	}
	op := opOf(store.Charge{Kind: kind, Amount: amount.One, Ceiling: amount.Max, TTL: time.Hour, Rate: amount.One, Per: time.Hour})
	before := heapBytes()
	s := memory.New(memory.Options{})
	apply := func(key store.Key) {
		op.Charges[0].Key = key
		if _, err := s.Apply(b.Context(), op); err != nil {
			b.Fatal(err)
		}
	}
	for _, key := range keys {
		apply(key)
	}
	size := heapBytes() - before
	b.ReportAllocs()
	for b.Loop() {
		apply(keys[rand.N(live)])
	}
	b.ReportMetric(size/float64(live), "B/counter")
}

func heapBytes() float64 {
	var m runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&m)
	return float64(m.HeapAlloc)
}
