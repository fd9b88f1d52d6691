package redis

import (
	"context"
	"errors"
	"net"
	"sync/atomic"
	"time"
)

const (
	// tripAfter is how many round trips in a row must fail to open a breaker.
	tripAfter  = 3
	probeEvery = 100 * time.Millisecond

	// probeScript fails wherever the decision script would, but for a full Redis, which refuses at once anyway.
	probeScript = "#!lua flags=allow-oom\nreturn 1"
)

// breaker spares callers the wait for a node that does not answer. Only a
// probe closes it, so no decision is spent on finding out.
type breaker struct {
	failures atomic.Int32
	open     atomic.Pointer[error]
	tripped  chan struct{}
	checked  atomic.Bool // whether maxmemory-policy has been looked at
}

func (b *breaker) err() error {
	if err := b.open.Load(); err != nil {
		return *err
	}
	return nil
}

// observe counts a round trip, which failed if trouble is not nil.
func (n *node) observe(trouble error) {
	b := &n.breaker
	if trouble == nil {
		b.failures.Store(0)
		return
	}
	n.store.topology.suspect()
	if b.failures.Add(1) >= tripAfter {
		n.trip(trouble)
	}
}

func (n *node) trip(cause error) {
	if n.breaker.open.CompareAndSwap(nil, waiting(cause)) {
		n.breaker.tripped <- struct{}{}
	}
}

// waiting keeps only the text of cause: what the breaker turns away is neither uncertain nor to be retried.
func waiting(cause error) *error {
	err := errors.New("waiting for Redis to recover: " + certain(cause).Error())
	return &err
}

// heal probes the node whenever its breaker is open.
func (n *node) heal(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-n.breaker.tripped:
		}
		for {
			if sleep(ctx, probeEvery) != nil {
				return
			}
			err := n.probe(ctx)
			if err == nil {
				break
			}
			if ctx.Err() == nil {
				n.breaker.open.Store(waiting(err))
				n.store.report(err)
				n.store.topology.suspect()
			}
		}
		n.breaker.failures.Store(0)
		n.breaker.open.Store(nil)
		n.store.recovered(n.addr)
	}
}

// probe tries the node, and leaves a connection ready. It has longer than a
// decision, so that a slow handshake can finish.
func (n *node) probe(ctx context.Context) error {
	e := n.store.endpoint
	ctx, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	if n.breaker.err() != nil {
		// After a few failed dials go-redis tries only once a second. Keep them from it.
		conn, err := new(net.Dialer).DialContext(ctx, e.network, n.addr)
		if err != nil {
			return e.describe(n.addr, err)
		}
		_ = conn.Close()
	}
	if err := n.client.Eval(ctx, probeScript, nil).Err(); err != nil {
		return e.describe(n.addr, err)
	}
	if !n.breaker.checked.Swap(true) {
		n.checkEviction(ctx)
	}
	return nil
}

// greet probes a new node, and opens its breaker if that fails.
func (n *node) greet(ctx context.Context) {
	if err := n.probe(ctx); err != nil && ctx.Err() == nil {
		n.store.report(err)
		n.trip(err)
	}
}

// checkEviction asks INFO, since hosted services often hide CONFIG.
func (n *node) checkEviction(ctx context.Context) {
	info := n.admin.InfoMap(ctx, "memory")
	if policy := info.Item("Memory", "maxmemory_policy"); policy != "" && policy != "noeviction" {
		n.store.log.Warn("Redis can evict counters when it is full, which refills their quotas: set maxmemory-policy to noeviction",
			"redis", n.addr, "maxmemory-policy", policy, "maxmemory", info.Item("Memory", "maxmemory"))
	}
}

func sleep(ctx context.Context, d time.Duration) error {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-timer.C:
		return nil
	}
}
