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
	// A setting is mended by hand, and finding out again is costly.
	probeSettingsEvery = time.Second
)

// breaker spares callers the wait for a node that does not answer. Only a
// probe closes it, so no decision is spent on finding out.
type breaker struct {
	failures atomic.Int32
	open     atomic.Pointer[error]
	tripped  chan struct{}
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

// tend inspects the node while its breaker is closed, and probes it while that is open.
func (n *node) tend(ctx context.Context) {
	defer n.store.judge(n.addr, false, nil) // The faults of a node go with it.
	ticker := time.NewTicker(inspectEvery)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-n.breaker.tripped:
			n.heal(ctx)
		case <-ticker.C:
			if n.proven.Load() && n.inspect(ctx) && n.store.endpoint.mode == modeSingle {
				n.proven.Store(false) // What lies behind the address may have changed.
				n.greet(ctx)
			}
		}
	}
}

func (n *node) heal(ctx context.Context) {
	for {
		pause := probeEvery
		if n.store.Misconfigured() != nil {
			pause = probeSettingsEvery
		}
		if sleep(ctx, pause) != nil {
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
	n.store.judge(n.addr, true, nil)
	n.store.noteProven()
	n.store.recovered(n.addr)
}

// greet probes a node whose breaker is closed, and opens that if it fails.
func (n *node) greet(ctx context.Context) {
	if err := n.probe(ctx); err == nil {
		n.store.noteProven()
	} else if ctx.Err() == nil {
		n.store.report(err)
		n.trip(err)
	}
}

// probe finds out whether decisions can go to the node.
func (n *node) probe(ctx context.Context) error {
	s := n.store
	err := n.try(ctx)
	// A proxy that is known needs no survey, and one dead server behind it must not keep us from the others.
	known := n.proven.Load() && s.sharded() && s.Misconfigured() == nil
	if err == nil && s.endpoint.mode == modeSingle && s.reach() != reachCluster && !known {
		limited, cancel := context.WithTimeout(ctx, adminTimeout)
		_, err = n.survey(limited)
		cancel()
	}
	if moved, ok := errors.AsType[*retry](err); ok && moved.to != "" {
		s.topology.suspect()
		return nil // It is alive, and is probed again once we know its shards.
	}
	if err != nil {
		err = s.explain(ctx, n.addr, err)
		s.judge(n.addr, n.proven.Load(), err)
		return err
	}
	n.inspect(ctx)
	n.proven.Store(true)
	return nil
}

// try runs a script on the node, and leaves a connection ready. It has longer
// than a decision, so that a slow handshake can finish.
func (n *node) try(ctx context.Context) error {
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
	shards := append(n.sample(), 0)
	_, err := n.ask(ctx, n.client, newInvocation(probeScript(), []string{n.store.probeKey(shards[0])}))
	return err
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
