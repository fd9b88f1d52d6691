package redis

import (
	"context"
	"errors"
	"sync"
	"time"

	goredis "github.com/redis/go-redis/v9"
)

const (
	// maxQueue bounds the ops that wait for one node.
	maxQueue = 1 << 15
	// maxSteps bounds a batch, so that it holds Redis for about a millisecond.
	maxSteps = 384
)

var (
	errShed   = errors.New("too many decisions are waiting for Redis")
	errClosed = errors.New("the Redis store is closed")
)

// node is one primary: its connections, its queue and its breaker. It has one
// batch in flight, and ops that arrive meanwhile go together in the next.
type node struct {
	store *Store
	addr  string
	// admin has connections of its own, so that slow work never holds up a decision.
	client, admin *goredis.Client
	breaker       breaker
	// wake hands the sending to the node's goroutine.
	wake     chan struct{}
	maxQueue int

	mu      sync.Mutex
	queue   []*call
	sending bool
	retired bool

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
		client:   s.endpoint.client(addr),
		admin:    s.endpoint.client(addr),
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
	n.store.workers.Go(func() { n.heal(ctx) })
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

// submit queues c, which is answered on c.done. If nothing is in flight and
// the caller would only wait, it sends the batch itself, which saves two hand-overs.
func (n *node) submit(c *call, now time.Duration, willWait bool) {
	n.mu.Lock()
	if c.err = n.refusal(now); c.err != nil {
		n.mu.Unlock()
		c.done <- struct{}{}
		return
	}
	n.queue = append(n.queue, c)
	idle := !n.sending
	n.sending = true
	n.mu.Unlock()

	if idle && (!willWait || n.sendBatch()) {
		n.wake <- struct{}{}
	}
}

func (n *node) refusal(now time.Duration) error {
	if n.retired {
		return &retry{error: errClosed}
	}
	if err := n.breaker.err(); err != nil {
		return err
	}
	if len(n.queue) >= n.maxQueue || len(n.queue) >= maxSteps && n.store.stale(n.queue[0], now) {
		n.store.stats.shed.Add(1)
		return errShed
	}
	return nil
}

// sendBatch answers the calls at the head of the queue. If it reports that
// more are waiting, the caller is still the sender.
func (n *node) sendBatch() (more bool) {
	n.mu.Lock()
	// Calls that waited too long are only answered. If they took room in the
	// batch, an overload would leave little of it for those that can be served.
	size := 0
	for now := n.store.now(); size < len(n.queue) && n.store.stale(n.queue[size], now); {
		size++
	}
	for steps := 0; size < len(n.queue) && steps < maxSteps; size++ {
		steps += n.queue[size].steps()
	}
	n.batch = append(n.batch[:0], n.queue[:size]...)
	if clear(n.queue[:size]); size == len(n.queue) {
		n.queue = n.queue[:0]
	} else {
		n.queue = n.queue[size:]
	}
	n.mu.Unlock()

	n.send()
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
