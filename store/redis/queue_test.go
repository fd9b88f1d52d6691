package redis_test

import (
	"bufio"
	"context"
	"errors"
	"io"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
	"github.com/quotaweir/quotaweir/store"
	"github.com/quotaweir/quotaweir/store/redis"
)

// stall pauses Redis with one op in flight, so that later ones queue.
func stall(t *testing.T, r *testenv.Redis, s *redis.Store, wg *sync.WaitGroup) {
	t.Helper()
	r.Pause()
	wg.Go(func() { _, _ = s.Apply(t.Context(), opOf(window("in flight"))) })
	testenv.Eventually(t, "an op to be in flight", func() bool { return s.Sending() && s.Stats().Queued == 0 })
}

func TestQueuedOpsShareACallAndExpiredOnesAreDropped(t *testing.T) {
	t.Parallel()
	r := testenv.StartRedis(t)
	s := open(t, redis.Options{URL: r.URL()})
	var wg sync.WaitGroup
	stall(t, r, s, &wg)

	ended, cancel := context.WithCancel(t.Context())
	for i := range 100 {
		wg.Go(func() {
			ctx, want := t.Context(), error(nil)
			if i%2 == 0 {
				ctx, want = ended, context.Canceled
			}
			if _, err := s.Apply(ctx, opOf(window("w"))); !errors.Is(err, want) || errors.Is(err, store.ErrUncertain) {
				t.Errorf("error %v, want %v", err, want)
			}
		})
	}
	testenv.Eventually(t, "the ops to queue", func() bool { return s.Stats().Queued == 100 })
	cancel()
	r.Resume()
	wg.Wait()
	if stats := s.Stats(); stats.Calls != 2 || stats.Ops != 51 {
		t.Errorf("stats %+v, want 51 ops in 2 calls", stats)
	}
	wantUsed(t, s, window("w"), 50*one)
}

func TestFullQueueShedsAtOnce(t *testing.T) {
	t.Parallel()
	r := testenv.StartRedis(t)
	s := open(t, redis.Options{URL: r.URL()})
	s.SetMaxQueue(200)
	var (
		wg   sync.WaitGroup
		shed atomic.Int64
	)
	stall(t, r, s, &wg)
	for range 2000 {
		wg.Go(func() {
			if _, err := s.Apply(t.Context(), opOf(window("w"))); errors.Is(err, store.ErrOverloaded) {
				shed.Add(1)
			}
		})
	}
	// Redis is still paused, so these answers waited for nothing.
	testenv.Eventually(t, "the excess to be shed", func() bool { return shed.Load() == 1800 })
	if stats := s.Stats(); stats.Queued != 200 || stats.Shed != 1800 {
		t.Errorf("stats %+v, want 200 queued and 1,800 shed", stats)
	}
	r.Resume()
	wg.Wait()
	wantUsed(t, s, window("w"), 200*one)
}

func TestOpsThatWaitedTooLongAreNotSent(t *testing.T) {
	t.Parallel()
	r := testenv.StartRedis(t)
	s := open(t, redis.Options{URL: r.URL()})
	var wg sync.WaitGroup
	stall(t, r, s, &wg)
	wg.Go(func() {
		if _, err := s.Apply(t.Context(), opOf(window("w"))); !errors.Is(err, store.ErrOverloaded) || errors.Is(err, store.ErrUncertain) {
			t.Errorf("error %v, want a certain ErrOverloaded", err)
		}
	})
	testenv.Eventually(t, "the op to queue", func() bool { return s.Stats().Queued == 1 })
	s.AgeQueue(11 * patient)
	r.Resume()
	wg.Wait()
	wantUsed(t, s, window("w"), 0)
}

func TestASlowQueueTurnsChecksAwayAndKeepsReports(t *testing.T) {
	t.Parallel()
	r := testenv.StartRedis(t)
	s := open(t, redis.Options{URL: r.URL()})
	var wg sync.WaitGroup
	stall(t, r, s, &wg)
	report := window("reported")
	report.Ceiling = amount.Unlimited
	for range 300 {
		wg.Go(func() {
			if _, err := s.Apply(t.Context(), opOf(window("checked"))); !errors.Is(err, store.ErrOverloaded) {
				t.Errorf("a check got %v, want ErrOverloaded", err)
			}
		})
		wg.Go(func() {
			if _, err := s.Apply(t.Context(), opOf(report)); err != nil {
				t.Errorf("a report got %v", err)
			}
		})
	}
	testenv.Eventually(t, "the ops to queue", func() bool { return s.Stats().Queued == 600 })
	s.AgeQueue(11 * patient)
	r.Resume()
	wg.Wait()
	if stats := s.Stats(); stats.BreakerOpen || stats.LastError != "" {
		t.Errorf("stats %+v, want no sign of an outage", stats)
	}
	wantUsed(t, s, window("checked"), 0)
	wantUsed(t, s, report, 300*one)
}

func TestALongQueueRefusesOnlyCallersThatCannotWait(t *testing.T) {
	t.Parallel()
	r := testenv.StartRedis(t)
	s := open(t, redis.Options{URL: r.URL()})
	hurried, cancel := context.WithTimeout(t.Context(), 3*patient)
	defer cancel()
	for _, c := range []struct {
		lag  time.Duration
		ctx  context.Context
		want error
	}{
		{patient, hurried, nil},
		{2 * patient, hurried, store.ErrOverloaded},
		{2 * patient, t.Context(), nil},
		{6 * patient, t.Context(), store.ErrOverloaded},
	} {
		s.SetLag(c.lag)
		if _, err := s.Apply(c.ctx, opOf(window("w"))); !errors.Is(err, c.want) {
			t.Errorf("behind a queue of %v: error %v, want %v", c.lag, err, c.want)
		}
	}
}

func TestAReplyThatWeAreLateToReadIsNoTimeout(t *testing.T) {
	t.Parallel()
	conn, err := redis.DialPatiently(t.Context(), testenv.StartRedis(t).Addr, patient)
	must(t, err)
	defer conn.Close()
	// As if this process had stood still between setting each deadline and using it.
	must(t, conn.SetWriteDeadline(time.Now().Add(-time.Second)))
	must(t, conn.SetReadDeadline(time.Now().Add(-time.Second)))
	_, err = io.WriteString(conn, "PING\r\n")
	must(t, err)
	if reply, err := bufio.NewReader(conn).ReadString('\n'); reply != "+PONG\r\n" {
		t.Errorf("read %q, %v", reply, err)
	}
}

func TestCloseAnswersTheQueueAndRefusesTheRest(t *testing.T) {
	t.Parallel()
	r := testenv.StartRedis(t)
	s := open(t, redis.Options{URL: r.URL()})
	l := startLoad(t, s)
	must(t, s.Close())
	l.awaitFailures(loadKeys)
	l.stop()
	if _, err := s.Lookup(t.Context(), "table", "key"); err == nil || !strings.Contains(err.Error(), "closed") {
		t.Errorf("error %v, want one that says closed", err)
	}
	other := open(t, redis.Options{URL: r.URL()})
	for i := range loadKeys {
		wantUsed(t, other, loadCharge(i), amount.Amount(l.applied[i].Load())*one)
	}
}
