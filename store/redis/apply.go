package redis

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/quotaweir/quotaweir/store"
	"github.com/quotaweir/quotaweir/store/internal/counter"
)

// call is an op on its way to one node, with the steps that only this package can add.
type call struct {
	ctx   context.Context
	op    *store.Op
	shard uint16
	start time.Duration // when it joined the queue

	mixed bool // it may have keys of several shards
	// owed and begun keep it from being shed: it is part of an op that cannot be refused, or of one that is under way.
	owed, begun bool
	// On a full Redis a call that insists makes its keys all the same, and one that needs room fails though it makes none.
	insists, needsRoom bool
	timeless           bool // it reads no clock

	get     *store.Key
	deletes []store.Key
	notes   []store.Row
	marks   []mark

	// These are for the parts of an op that spans shards.
	claim    *store.Record
	release  bool
	readings []byte  // of other shards, to be kept with Once
	idle     []int64 // for each charge that is given back, when its bucket would have been empty

	// After a redirect a call runs by itself, so that only its own keys must be on one node.
	alone, asking bool

	result  store.Result
	at      int64 // the store's time when it ran
	holding []int // the charges whose holder had a slot already
	err     error
	done    chan struct{}
}

const (
	leastRetries = 3
	retryAfter   = 2 * time.Millisecond
)

var (
	callPool = sync.Pool{New: func() any { return &call{done: make(chan struct{}, 1)} }}
	noOp     = new(store.Op)
)

func (s *Store) newCall(ctx context.Context, op *store.Op, shard uint16) *call {
	return &call{ctx: ctx, op: op, shard: shard, owed: true, done: make(chan struct{}, 1)}
}

// steps is about how much of a batch c takes.
func (c *call) steps() int {
	return 1 + len(c.op.Charges) + len(c.notes) + len(c.deletes) + len(c.marks)
}

// sheddable reports whether c may be turned away under overload. A check that
// is turned away is denied, which loses nothing. A report would be usage lost.
func (c *call) sheddable() bool { return !c.owed && !c.begun }

func refusable(op *store.Op) bool {
	for i := range op.Charges {
		if held(&op.Charges[i]) {
			return true
		}
	}
	return op.Put != nil && op.Take == nil // A settlement may put a record too.
}

// Apply implements [store.Store]. Once op is queued, it does not return sooner
// because ctx ends: by then the op may be in flight.
func (s *Store) Apply(ctx context.Context, op *store.Op) (store.Result, error) {
	if err := ctx.Err(); err != nil {
		return store.Result{}, err
	}
	if err := counter.CheckOp(op); err != nil {
		return store.Result{}, err
	}
	shard, keys, spans := placeOf(op)
	switch {
	case keys == 0:
		return store.Result{Outcome: store.Applied, Levels: []store.Level{}}, nil
	case roams(op):
		return s.applyOnce(ctx, op)
	case spans && s.sharded():
		return s.span(ctx, op)
	}
	c, _ := callPool.Get().(*call)
	c.ctx, c.op, c.shard, c.mixed, c.owed = ctx, op, shard, spans, !refusable(op)
	if n := s.launch(c); n != nil {
		n.start(true)
	}
	err := s.await(c)
	result := c.result
	*c = call{done: c.done}
	callPool.Put(c)
	if err != nil && spans && errors.Is(err, errSharded) {
		return s.span(ctx, op)
	}
	return result, err
}

// placeOf returns a shard of op, its number of keys, and whether it has other shards.
func placeOf(op *store.Op) (shard uint16, keys int, spans bool) {
	see := func(key *store.Key) {
		if key != nil {
			spans = spans || keys > 0 && key.Shard != shard
			shard = key.Shard
			keys++
		}
	}
	for i := range op.Charges {
		see(&op.Charges[i].Key)
	}
	for _, key := range counter.RecordKeys(op) {
		see(key)
	}
	return shard, keys, spans
}

// launch queues c. It returns c's node if the caller has become its sender.
func (s *Store) launch(c *call) *node {
	n, err := s.topology.route(c.shard)
	if err != nil {
		c.err = err
		c.done <- struct{}{}
	}
	if err != nil || !n.submit(c) {
		return nil
	}
	return n
}

// await waits for c's answer, and tries again while that is safe, for half of the timeout.
func (s *Store) await(c *call) error {
	var spent time.Duration
	for tries := 0; ; tries++ {
		if <-c.done; c.err == nil {
			return nil
		}
		again, ok := errors.AsType[*retry](c.err)
		if !ok {
			if c.op.DryRun {
				c.err = certain(c.err)
			}
			return c.err
		}
		if tries == 0 {
			spent = s.now() + s.timeout/2
		}
		n, err := s.topology.follow(again, c.shard)
		// A MOVED, an ASK and a full Redis may each take a try, however slow the queue is.
		if c.err = err; err == nil && tries >= leastRetries && s.now() > spent {
			c.err = again.error
			s.report(c.err)
		}
		if c.err != nil {
			return c.err
		}
		if c.alone, c.asking, c.begun = true, again.asking, true; n.submit(c) {
			n.start(true)
		}
	}
}

// run sends calls side by side: those for one node share a round trip. Its error is uncertain if any of theirs is.
func (s *Store) run(calls ...*call) error {
	var idle []*node
	for _, c := range calls {
		if n := s.launch(c); n != nil {
			idle = append(idle, n)
		}
	}
	for i, n := range idle {
		n.start(i == len(idle)-1)
	}
	for _, c := range calls {
		c.err = s.await(c)
	}
	return failure(calls)
}

func failure(calls []*call) (err error) {
	for _, c := range calls {
		if c.err != nil && !errors.Is(err, store.ErrUncertain) {
			err = c.err
		}
	}
	return err
}

// Get implements [store.Store].
func (s *Store) Get(ctx context.Context, key store.Key) ([]byte, error) {
	if err := counter.CheckKey(key); err != nil {
		return nil, err
	}
	c := s.newCall(ctx, &store.Op{DryRun: true}, key.Shard)
	c.get = &key
	err := s.run(c)
	return c.result.Memo, err
}

// Delete implements [store.Store]. It also removes a value that is unreadable.
func (s *Store) Delete(ctx context.Context, keys ...store.Key) error {
	byShard, mixed := map[uint16][]store.Key{}, !s.sharded()
	for _, key := range keys {
		if err := counter.CheckKey(key); err != nil {
			return err
		}
		shard := s.home(key.Shard)
		byShard[shard] = append(byShard[shard], key)
	}
	var calls []*call
	for shard, keys := range byShard {
		for chunk := range slices.Chunk(keys, maxSteps) {
			c := s.newCall(ctx, noOp, shard)
			c.deletes, c.mixed = chunk, mixed
			calls = append(calls, c)
		}
	}
	return s.runInTurn(calls)
}

// runInTurn lets decisions in between the calls.
func (s *Store) runInTurn(calls []*call) error {
	for i, c := range calls {
		if err := s.run(c); err != nil && i > 0 {
			return uncertain(err)
		} else if err != nil {
			return err
		}
	}
	return nil
}
