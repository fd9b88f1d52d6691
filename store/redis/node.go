package redis

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/quotaweir/quotaweir/store"
)

const (
	// maxQueue bounds the ops that wait for one node.
	maxQueue = 1 << 15
	// maxSteps bounds a batch, so that it holds Redis for about a millisecond.
	maxSteps = 384

	// These count timeouts. crowdedPatience is what Redis gets for a batch that
	// left others waiting: it may share its CPUs with our load.
	crowdedPatience = 5
	// longestWait is how long a check may be queued. New ones are refused from half of that.
	longestWait = 10
)

var (
	errShed   = fmt.Errorf("%w: too many decisions are waiting for Redis", store.ErrOverloaded)
	errHung   = errors.New("the call before this one got no answer from Redis")
	errClosed = errors.New("the Redis store is closed")
)

// node is one primary: its connections, its queue and its breaker. It has one
// batch in flight, and ops that arrive meanwhile go together in the next.
//
// Waiting for a Redis that answers is our own overload, and never an outage: an op
// then waits its turn or fails with [store.ErrOverloaded], and the breaker stays closed.
type node struct {
	store *Store
	addr  string
	// admin has connections of its own, so that slow work never holds up a decision.
	client, admin *goredis.Client
	breaker       breaker
	// wake hands the sending to the node's goroutine.
	wake     chan struct{}
	maxQueue int

	proven     atomic.Bool              // it has passed a probe
	servers    atomic.Pointer[[]uint16] // from the last survey
	inspecting sync.Mutex
	hung       atomic.Bool  // the last batch timed out
	fullUntil  atomic.Int64 // on the store's monotonic clock

	mu      sync.Mutex
	queue   []*call
	sending bool
	retired bool
	lag     time.Duration // how long the first call that the last batch left had waited

	// These belong to whoever is sending.
	batch       []*call
	encoders    []*encoder
	invocations []*invocation
	byShard     map[uint16]*encoder
}

func (s *Store) newNode(addr string) *node {
	n := &node{
		store:    s,
		addr:     addr,
		client:   s.endpoint.client(addr, min(s.timeout, connectTimeout)),
		admin:    s.endpoint.client(addr, 0),
		wake:     make(chan struct{}, 1),
		maxQueue: maxQueue,
		byShard:  map[uint16]*encoder{},
	}
	n.breaker.tripped = make(chan struct{}, 1)
	s.workers.Go(n.serve)
	return n
}

// serve sends while there is a queue, until the node is retired.
func (n *node) serve() {
	ctx, cancel := context.WithCancel(n.store.ctx)
	n.store.workers.Go(func() { n.tend(ctx) })
	for range n.wake {
		for more := true; more; {
			more = n.sendBatch()
		}
	}
	cancel()
	_, _ = n.client.Close(), n.admin.Close() // Nothing is in flight to lose.
}

// retire refuses new calls, and ends the node once the queued ones are answered.
func (n *node) retire() {
	n.mu.Lock()
	defer n.mu.Unlock()
	if !n.retired && !n.sending {
		close(n.wake)
	}
	n.retired = true
}

// submit queues c, which is answered on c.done. It reports whether nothing was
// in flight. The caller is then the sender, and must call [node.start].
func (n *node) submit(c *call) (sender bool) {
	c.start = n.store.now()
	n.mu.Lock()
	defer n.mu.Unlock()
	if c.err = n.refusal(c); c.err != nil {
		c.done <- struct{}{}
		return false
	}
	n.queue = append(n.queue, c)
	sender, n.sending = !n.sending, true
	return sender
}

// start has the queue sent. A caller that would only wait sends the first batch itself, which saves two hand-overs.
func (n *node) start(willWait bool) {
	if !willWait || n.sendBatch() {
		n.wake <- struct{}{}
	}
}

func (n *node) refusal(c *call) error {
	if n.retired {
		return &retry{error: errClosed}
	}
	if err := n.breaker.err(); err != nil {
		return err
	}
	crammed := len(n.queue) >= n.maxQueue && !c.begun
	switch {
	case crammed && n.hung.Load():
		return n.shed(errHung)
	case crammed, n.lag > n.store.timeout && c.sheddable() && n.tooSlowFor(c):
		return n.shed(errShed)
	}
	return nil
}

// tooSlowFor reports whether c is better refused than queued. A caller whose deadline passes may fail open.
func (n *node) tooSlowFor(c *call) bool {
	deadline, bounded := c.ctx.Deadline()
	return n.lag*2/longestWait > n.store.timeout || (bounded && n.lag*2 > time.Until(deadline))
}

func (n *node) shed(why error) error {
	n.store.stats.shed.Add(1)
	return why
}

// dropped returns why a queued call is not to be sent, if there is a reason.
func (n *node) dropped(c *call, now time.Duration) error {
	if err := cmp.Or(c.ctx.Err(), n.breaker.err()); err != nil {
		return err
	}
	switch waited, timeout := now-c.start, n.store.timeout; {
	case c.mixed && n.store.sharded():
		return errSharded
	case waited > timeout/2 && n.hung.Load():
		return n.shed(errHung)
	case waited/longestWait > timeout && c.sheddable():
		return n.shed(errShed)
	}
	return nil
}

// sendBatch answers the calls at the head of the queue. If it reports that
// more are waiting, the caller is still the sender.
func (n *node) sendBatch() (more bool) {
	n.mu.Lock()
	// Calls that are dropped take no room in the batch, or an overload would leave little for the rest.
	size, now := 0, n.store.now()
	for steps := 0; size < len(n.queue) && steps < maxSteps; size++ {
		c := n.queue[size]
		if c.err = n.dropped(c, now); c.err == nil {
			steps += c.steps()
		}
	}
	crowded := size < len(n.queue)
	if n.lag = 0; crowded {
		n.lag = now - n.queue[size].start
	}
	n.batch = append(n.batch[:0], n.queue[:size]...)
	if clear(n.queue[:size]); size == len(n.queue) {
		n.queue = n.queue[:0]
	} else {
		n.queue = n.queue[size:]
	}
	n.mu.Unlock()

	n.send(crowded)
	for _, c := range n.batch {
		c.done <- struct{}{}
	}
	clear(n.batch)

	n.mu.Lock()
	defer n.mu.Unlock()
	if n.sending = len(n.queue) > 0; !n.sending && n.retired {
		close(n.wake)
	}
	return n.sending
}

func (n *node) queued() int {
	n.mu.Lock()
	defer n.mu.Unlock()
	return len(n.queue)
}
