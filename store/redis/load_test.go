package redis_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
	"github.com/quotaweir/quotaweir/store"
)

const loadKeys = 12

// load charges a few counters until it is stopped, and keeps count of what it was told.
type load struct {
	t                  *testing.T
	store              store.Store
	began              time.Time
	applied, uncertain [loadKeys]atomic.Int64
	failed             atomic.Int64
	lastError          atomic.Value
	stop               func()
}

func loadCharge(i int) store.Charge {
	c := window(fmt.Sprint("load", i))
	c.Tally, c.Within = c.Key.Name, amount.Max
	return c
}

func startLoad(t *testing.T, s store.Store) *load {
	t.Helper()
	l := &load{t: t, store: s, began: time.Now()}
	var (
		wg      sync.WaitGroup
		stopped atomic.Bool
	)
	for i := range loadKeys {
		wg.Go(func() {
			// The pause leaves a small machine's processors to Redis.
			for ; !stopped.Load(); time.Sleep(3 * time.Millisecond) {
				_, err := s.Apply(context.Background(), opOf(loadCharge(i)))
				if err == nil {
					l.applied[i].Add(1)
					continue
				}
				l.lastError.Store(err.Error())
				if l.failed.Add(1); errors.Is(err, store.ErrUncertain) {
					l.uncertain[i].Add(1)
				}
			}
		})
	}
	l.stop = func() {
		stopped.Store(true)
		wg.Wait()
	}
	t.Cleanup(l.stop)
	l.awaitProgress()
	return l
}

// awaitProgress waits until each of the counters, or of those named, has been charged a few more times.
func (l *load) awaitProgress(only ...int) {
	l.t.Helper()
	var from [loadKeys]int64
	for i := range from {
		from[i] = l.applied[i].Load()
	}
	for i := range from {
		if len(only) == 0 || slices.Contains(only, i) {
			testenv.Eventually(l.t, "charges to be applied", func() bool { return l.applied[i].Load() > from[i]+2 })
		}
	}
}

func (l *load) awaitFailures(n int64) {
	l.t.Helper()
	from := l.failed.Load()
	testenv.Eventually(l.t, "charges to fail", func() bool { return l.failed.Load() >= from+n })
}

// verify stops the load. No counter may hold more than was applied or uncertain,
// nor, unless the fault loses data, less than was applied; the backlog must match it.
func (l *load) verify(lossy bool) {
	l.t.Helper()
	l.awaitProgress()
	l.stop()
	rows := drain(l.t, l.store)
	for i := range loadKeys {
		c := loadCharge(i)
		got, applied, uncertain := used(l.t, l.store, c), l.applied[i].Load(), l.uncertain[i].Load()
		if n := got.Whole(); n > applied+uncertain || n < applied && !lossy || n == 0 {
			l.t.Errorf("%s holds %d after %d applied and %d uncertain", c.Key.Name, n, applied, uncertain)
		}
		if rows[c.Tally].Within != got {
			l.t.Errorf("%s holds %v, but its tally is %v", c.Key.Name, got, rows[c.Tally].Within)
		}
	}
}

func (l *load) wantNoFailure() {
	l.t.Helper()
	if n := l.failed.Load(); n > 0 {
		l.t.Errorf("%d ops failed, the last with: %v", n, l.lastError.Load())
	}
}

// proxy is a TCP proxy in front of a test's own Redis.
type proxy struct {
	addr   string
	target atomic.Value // where new connections go
	// drops is how many of the next decision replies are swallowed, with their connections.
	drops atomic.Int64
	// lag is how long each reply is held back, in a benchmark.
	lag atomic.Int64
}

func startProxy(t testing.TB, target string) *proxy {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	p := &proxy{addr: listener.Addr().String()}
	p.target.Store(target)
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			go p.serve(client)
		}
	}()
	return p
}

func (p *proxy) serve(client net.Conn) {
	defer client.Close()
	server, err := net.Dial("tcp", p.target.Load().(string))
	if err != nil {
		return
	}
	go func() {
		_, _ = io.Copy(server, client)
		_ = server.Close()
	}()
	buf := make([]byte, 64<<10)
	for {
		n, err := server.Read(buf)
		// Of what a store asks while it only decides, just the decision script gets a string back.
		if err != nil || buf[0] == '$' && p.drops.Load() > 0 && p.drops.Add(-1) >= 0 {
			return
		}
		time.Sleep(time.Duration(p.lag.Load()))
		if _, err := client.Write(buf[:n]); err != nil {
			return
		}
	}
}
