package redis

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/quotaweir/quotaweir/store"
)

// stillFull is how long after a refused write a node is taken to be full. The
// script for that is right for any Redis, only slower.
const stillFull = 10 * time.Second

// send runs n.batch, and leaves each call's answer in it. crowded says that it left others waiting.
func (n *node) send(crowded bool) {
	s := n.store
	encoders := n.group()
	if len(encoders) == 0 {
		return
	}
	var simulated int64
	if s.clock != nil && slices.ContainsFunc(n.batch, func(c *call) bool { return !c.timeless }) {
		simulated = max(s.clock().UnixMicro(), 1)
	}
	full := s.now() < time.Duration(n.fullUntil.Load())
	n.invocations = n.invocations[:0]
	for _, e := range encoders {
		if full {
			e.features |= withFull
		}
		e.encode(s.home(e.calls[0].shard), simulated)
		n.invocations = append(n.invocations, &e.invocation)
	}
	n.roundTrip(n.invocations, crowded)

	var trouble error
	for _, e := range encoders {
		if unwell, err := n.answer(e); unwell {
			trouble = err
		}
		e.reset()
	}
	n.hung.Store(trouble != nil && timedOut(trouble))
	n.observe(trouble)
}

func (n *node) roundTrip(all []*invocation, crowded bool) {
	patience, well := n.store.timeout, n.breaker.failures.Load() == 0
	if crowded && well {
		patience *= crowdedPatience
	}
	within := func(some []*invocation) {
		ctx, cancel := context.WithTimeout(context.Background(), patience)
		defer cancel()
		invoke(ctx, n.client, some...)
	}
	within(all)
	// If the time was gone before anything was written to a node that was well, it may be we who were slow.
	var unsent []*invocation
	for _, v := range all {
		if well && !v.written && timedOut(v.cmd.Err()) {
			unsent = append(unsent, v)
		}
	}
	if len(unsent) > 0 {
		within(unsent)
	}
}

// group sorts the calls that are still wanted into script runs: one, or if Redis is sharded one for each shard.
func (n *node) group() (encoders []*encoder) {
	s, sharded := n.store, n.store.sharded()
	encoders = n.encoders[:0]
	clear(n.byShard)
	for _, c := range n.batch {
		if c.err != nil {
			continue
		}
		var e *encoder
		switch {
		case !sharded && len(encoders) > 0:
			e = encoders[0]
		case !c.alone:
			e = n.byShard[c.shard]
		}
		if e == nil {
			if len(encoders) == len(n.encoders) {
				n.encoders = append(n.encoders, newEncoder(s.prefix))
			}
			encoders = n.encoders[:len(encoders)+1]
			e = encoders[len(encoders)-1]
			if e.asking = c.asking; !c.alone {
				n.byShard[c.shard] = e
			}
		}
		e.calls = append(e.calls, c)
	}
	return encoders
}

func (n *node) answer(e *encoder) (unwell bool, _ error) {
	s := n.store
	if e.written {
		s.stats.calls.Add(1)
		s.stats.ops.Add(uint64(len(e.calls)))
	}
	unwell, err := n.verdict(&e.invocation)
	if errors.Is(err, store.ErrFull) && e.features&withFull == 0 {
		n.fullUntil.Store(int64(s.now() + stillFull))
		err = &retry{error: err}
	}
	if err != nil {
		if _, again := errors.AsType[*retry](err); unwell || !again {
			s.report(err)
		}
		for _, c := range e.calls {
			c.err = err
		}
		return unwell, err
	}
	reply, _ := e.cmd.Val().(string)
	readReply(reply, e.calls)
	for _, c := range e.calls {
		if errors.Is(c.err, store.ErrFull) {
			s.report(c.err)
		} else if c.err != nil {
			c.err = s.blame(c)
		}
	}
	return false, nil
}
