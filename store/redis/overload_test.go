package redis_test

import (
	"errors"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
	"github.com/quotaweir/quotaweir/store"
	"github.com/quotaweir/quotaweir/store/redis"
)

// offered is what became of ops that were sent at a fixed rate, whatever the answers.
type offered struct {
	mu                 sync.Mutex
	applied, uncertain int
	failures, all      []time.Duration
}

func offer(b *testing.B, s store.Store, perSecond int, during time.Duration) *offered {
	o := new(offered)
	var wg sync.WaitGroup
	ticker := time.NewTicker(time.Millisecond)
	defer ticker.Stop()
	for start, sent := time.Now(), 0; time.Since(start) < during; <-ticker.C {
		for ; sent < int(time.Since(start).Seconds()*float64(perSecond)); sent++ {
			wg.Go(func() {
				began := time.Now()
				_, err := s.Apply(b.Context(), opOf(window("w")))
				o.note(time.Since(began), err)
			})
		}
	}
	wg.Wait()
	slices.Sort(o.failures)
	slices.Sort(o.all)
	return o
}

func (o *offered) note(took time.Duration, err error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.all = append(o.all, took); err == nil {
		o.applied++
		return
	}
	if o.failures = append(o.failures, took); errors.Is(err, store.ErrUncertain) {
		o.uncertain++
	}
}

func (o *offered) report(b *testing.B, during time.Duration) {
	ms := func(d time.Duration) float64 { return d.Seconds() * 1e3 }
	b.ReportMetric(float64(len(o.all))/during.Seconds(), "offered/s")
	b.ReportMetric(float64(o.applied)/during.Seconds(), "applied/s")
	b.ReportMetric(ms(o.all[len(o.all)-1]), "slowest-ms")
	if len(o.failures) > 0 {
		b.ReportMetric(ms(o.failures[len(o.failures)/2]), "median-refusal-ms")
	}
}

// A reply takes 25 ms and a batch holds 192 of these ops, so Redis sustains about 7,500 a second.
func BenchmarkTenfoldLoad(b *testing.B) {
	const during = 3 * time.Second
	r := testenv.StartRedis(b)
	p := startProxy(b, r.Addr)
	s := open(b, redis.Options{URL: "redis://" + p.addr, Timeout: redis.DefaultTimeout})
	apply(b, s, opOf(window("warm")))
	p.lag.Store(int64(25 * time.Millisecond))
	o := offer(b, s, 75_000, during)
	o.report(b, during)
	if held := used(b, open(b, redis.Options{URL: r.URL()}), window("w")); held < amount.Amount(o.applied)*one || held > amount.Amount(o.applied+o.uncertain)*one {
		b.Errorf("Redis holds %v, but %d were applied and %d uncertain", held, o.applied, o.uncertain)
	}
}

func BenchmarkHungRedis(b *testing.B) {
	const during = 3 * time.Second
	r := testenv.StartRedis(b)
	s := open(b, redis.Options{URL: r.URL(), Timeout: redis.DefaultTimeout})
	apply(b, s, opOf(window("warm")))
	r.Pause()
	defer r.Resume()
	offer(b, s, 20_000, during).report(b, during)
}
