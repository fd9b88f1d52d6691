package redis_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
	"github.com/quotaweir/quotaweir/store"
	"github.com/quotaweir/quotaweir/store/redis"
)

func TestDroppedReplyCountsOnce(t *testing.T) {
	t.Parallel()
	p := startProxy(t, testenv.StartRedis(t).Addr)
	s := open(t, redis.Options{URL: "redis://" + p.addr})

	p.drops.Store(1)
	op := opOf(window("w"))
	op.Once = &store.Record{Key: keyOf("once"), TTL: time.Hour}
	if _, err := s.Apply(t.Context(), op); !errors.Is(err, store.ErrUncertain) {
		t.Fatalf("error %v, want ErrUncertain", err)
	}
	if result := apply(t, s, op); result.Outcome != store.Replayed {
		t.Fatalf("the repeat has outcome %d, want Replayed", result.Outcome)
	}
	wantUsed(t, s, window("w"), one)

	l := startLoad(t, s)
	for _, drops := range []int64{1, 1, 5} {
		p.drops.Store(drops)
		testenv.Eventually(t, "replies to be dropped", func() bool { return p.drops.Load() <= 0 })
		l.awaitProgress()
	}
	l.verify(false)
	for i := range loadKeys { // Every dropped call did run.
		wantUsed(t, s, loadCharge(i), amount.Amount(l.applied[i].Load()+l.uncertain[i].Load())*one)
	}
}

func TestScriptFlushFailsNothing(t *testing.T) {
	t.Parallel()
	r := testenv.StartRedis(t)
	l := startLoad(t, open(t, redis.Options{URL: r.URL()}))
	for range 5 {
		r.Do("script", "flush")
		l.awaitProgress()
	}
	l.verify(false)
	l.wantNoFailure()
}

func TestRestart(t *testing.T) {
	t.Parallel()
	for name, lossy := range map[string]bool{"with an append-only file": false, "with nothing saved": true} {
		t.Run(name, func(t *testing.T) {
			r := testenv.StartRedis(t, "--appendonly", map[bool]string{false: "yes", true: "no"}[lossy], "--appendfsync", "no")
			s := open(t, redis.Options{URL: r.URL()})
			must(t, s.Publish(t.Context(), "table", store.Entry{Key: "a", Value: []byte("1")}))
			before, err := s.Changes(t.Context(), "table", "")
			must(t, err)

			l := startLoad(t, s)
			r.Stop()
			l.awaitFailures(50)
			r.Start()
			l.verify(lossy)

			// After a loss, new changes bring the old cursor's number round again.
			must(t, s.Publish(t.Context(), "table", store.Entry{Key: "b", Value: []byte("2")}, store.Entry{Key: "c", Value: []byte("3")}))
			after, err := s.Changes(t.Context(), "table", before.Cursor)
			if must(t, err); after.Restart != lossy || len(after.Entries) != 2 {
				t.Fatalf("the page after the restart is %+v", after)
			}
		})
	}
}

func TestDemotedPrimaryBehindTheSameAddress(t *testing.T) {
	t.Parallel()
	survivesDemotion(t, testenv.StartRedis(t), testenv.StartRedis(t))
}

func survivesDemotion(t *testing.T, old, next *testenv.Redis) {
	next.Follow(old)
	p := startProxy(t, old.Addr)
	s := open(t, redis.Options{URL: "redis://" + p.addr})
	l := startLoad(t, s)
	must(t, s.Publish(t.Context(), "table", store.Entry{Key: "a", Value: []byte("1")}))

	// Open connections stay with the old primary. FAILOVER hands over without losing a write.
	p.target.Store(next.Addr)
	old.Do("failover")
	testenv.Eventually(t, "the failover", func() bool {
		info := old.Do("info", "replication")
		return strings.Contains(info, "role:slave") && strings.Contains(info, "no-failover")
	})
	l.awaitProgress()
	must(t, s.Publish(t.Context(), "table", store.Entry{Key: "a", Value: []byte("2")}))
	l.verify(false)
}

func TestSentinelFailover(t *testing.T) {
	t.Parallel()
	group := testenv.StartRedisSentinel(t)
	deadSentinel := fmt.Sprintf("127.0.0.1:%d,", testenv.FreePort(t))
	s := open(t, redis.Options{URL: strings.Replace(group.URL(), "://", "://"+deadSentinel, 1)})
	l := startLoad(t, s)

	group.Primary.Stop()
	l.awaitFailures(20)
	group.Sentinel.Do("sentinel", "failover", "main")
	l.verify(true)
	if addr := s.AddrOf(0); addr != group.Replica.Addr {
		t.Fatalf("the store uses %s, want the promoted %s", addr, group.Replica.Addr)
	}
}

func TestFailoverThatLosesHistory(t *testing.T) {
	t.Parallel()
	old, next := testenv.StartRedis(t), testenv.StartRedis(t)
	next.Follow(old)
	a, b := open(t, redis.Options{URL: old.URL()}), open(t, redis.Options{URL: next.URL()})
	publish := func(s store.Store, key string) {
		must(t, s.Publish(t.Context(), "table", store.Entry{Key: key, Value: []byte("x")}))
	}
	publish(a, "kept")
	apply(t, a, opOf(loadCharge(0)))
	early, err := a.Changes(t.Context(), "table", "")
	must(t, err)
	testenv.Eventually(t, "the replica to catch up", func() bool { return next.Do("dbsize") == old.Do("dbsize") })
	next.Do("replicaof", "no", "one")

	publish(a, "lost")
	late, err := a.Changes(t.Context(), "table", early.Cursor)
	must(t, err)
	drained, err := a.Drain(t.Context())
	must(t, err)

	testenv.Eventually(t, "the new primary to be used", func() bool { return !b.Stats().BreakerOpen })
	publish(b, "new")
	for cursor, restart := range map[string]bool{early.Cursor: false, late.Cursor: true} {
		page, err := b.Changes(t.Context(), "table", cursor)
		if must(t, err); page.Restart != restart || page.Entries[len(page.Entries)-1].Key != "new" {
			t.Errorf("page %+v, want Restart %v and the new entry", page, restart)
		}
	}
	again, err := b.Drain(t.Context())
	if must(t, err); len(again) != 1 || again[0].ID != drained[0].ID {
		t.Errorf("rows that were drained as %v came back as %v, and would count twice", drained, again)
	}
}

func TestHungRedis(t *testing.T) {
	t.Parallel()
	r, log := testenv.StartRedis(t), new(logBook)
	s := open(t, redis.Options{URL: r.URL(), Timeout: time.Second, Logger: log.logger()})
	l := startLoad(t, s)

	r.Pause()
	testenv.Eventually(t, "the breaker to open", func() bool { return s.Stats().BreakerOpen })
	calls := s.Stats().Calls
	l.awaitFailures(200)
	_, err := s.Apply(t.Context(), opOf(window("w")))
	if stats := s.Stats(); err == nil || errors.Is(err, store.ErrUncertain) || stats.Calls != calls || stats.Queued > 0 {
		t.Errorf("behind an open breaker: error %v and %+v; want a certain error, and nothing sent or queued", err, stats)
	}
	if _, err := s.Changes(t.Context(), "table", ""); err == nil || !strings.Contains(err.Error(), "recover") {
		t.Errorf("reading a table: error %v, want the breaker's", err)
	}

	r.Resume()
	l.verify(false)
	if most := 2 + 2*int(time.Since(l.began)/(10*time.Second)); log.lines() > most || !strings.Contains(log.String(), "Redis failed") {
		t.Errorf("the log, which should have at most %d lines:\n%s", most, log)
	}
}

func TestRedisDownAtStart(t *testing.T) {
	t.Parallel()
	r, log := testenv.StartRedis(t, "--maxmemory-policy", "volatile-lru"), new(logBook)
	r.Stop()
	s := open(t, redis.Options{URL: r.URL(), Logger: log.logger()})
	for range 100 {
		if _, err := s.Apply(t.Context(), opOf(window("w"))); err == nil || errors.Is(err, store.ErrUncertain) {
			t.Fatalf("error %v, want a certain one", err)
		}
	}
	if stats := s.Stats(); !stats.BreakerOpen || !strings.Contains(stats.LastError, "connection refused") {
		t.Errorf("stats %+v, want an open breaker and its cause", stats)
	}
	r.Start()
	startLoad(t, s).verify(false)
	if n := strings.Count(log.String(), "maxmemory-policy=volatile-lru"); n != 1 {
		t.Errorf("%d warnings about eviction, want 1:\n%s", n, log)
	}
}

func TestNoWarningWhenNothingIsEvicted(t *testing.T) {
	t.Parallel()
	log := new(logBook)
	s := open(t, redis.Options{URL: testenv.StartRedis(t).URL(), Logger: log.logger()})
	if apply(t, s, opOf(window("w"))); strings.Contains(log.String(), "evict") {
		t.Errorf("the log:\n%s", log)
	}
}
