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
	start time.Duration

	get     *store.Key
	deletes []store.Key
	notes   []store.Row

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

var (
	callPool = sync.Pool{New: func() any { return &call{done: make(chan struct{}, 1)} }}
	noOp     = new(store.Op)
)

func (s *Store) newCall(ctx context.Context, op *store.Op, shard uint16) *call {
	return &call{ctx: ctx, op: op, shard: shard, start: s.now(), done: make(chan struct{}, 1)}
}

// steps is about how much of a batch c takes.
func (c *call) steps() int { return 1 + len(c.op.Charges) + len(c.notes) + len(c.deletes) }

// Apply implements [store.Store]. It returns within the store's timeout, and
// not sooner because ctx ends: by then the op may be in flight.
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
	case spans && s.endpoint.mode == modeCluster:
		return s.span(ctx, op)
	}
	c, _ := callPool.Get().(*call)
	c.ctx, c.op, c.shard, c.start = ctx, op, shard, s.now()
	s.launch(c, c.start, true)
	err := s.await(c)
	result := c.result
	*c = call{done: c.done}
	callPool.Put(c)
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

func (s *Store) launch(c *call, now time.Duration, willWait bool) {
	n, err := s.topology.route(c.shard)
	if err != nil {
		c.err = err
		c.done <- struct{}{}
		return
	}
	n.submit(c, now, willWait)
}

// await waits for c's answer, and tries again while that is safe and there is time.
func (s *Store) await(c *call) error {
	for {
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
		n, err := s.topology.follow(again, c.shard)
		now := s.now()
		if c.err = err; err == nil && s.stale(c, now) {
			c.err = again.error
			s.report(c.err)
		}
		if c.err != nil {
			return c.err
		}
		c.alone, c.asking = true, again.asking
		n.submit(c, now, true)
	}
}

// run sends calls side by side. Its error is uncertain if any of theirs is.
func (s *Store) run(calls ...*call) (err error) {
	now := s.now()
	for i, c := range calls {
		s.launch(c, now, i == len(calls)-1)
	}
	for _, c := range calls {
		if failed := s.await(c); failed != nil && !errors.Is(err, store.ErrUncertain) {
			err = failed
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
	byShard := map[uint16][]store.Key{}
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
			c.deletes = chunk
			calls = append(calls, c)
		}
	}
	return s.runInTurn(calls)
}

// runInTurn gives each call the whole timeout, and lets decisions in between.
func (s *Store) runInTurn(calls []*call) error {
	for i, c := range calls {
		c.start = s.now()
		if err := s.run(c); err != nil && i > 0 {
			return uncertain(err)
		} else if err != nil {
			return err
		}
	}
	return nil
}
