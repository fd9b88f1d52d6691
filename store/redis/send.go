package redis

import (
	"context"
	"errors"
	"time"
)

// send runs n.batch, and leaves each call's answer in it.
func (n *node) send() {
	s := n.store
	encoders, oldest := n.group()
	if len(encoders) == 0 {
		return
	}
	var simulated int64
	if s.clock != nil {
		simulated = max(s.clock().UnixMicro(), 1)
	}
	n.invocations = n.invocations[:0]
	for _, e := range encoders {
		e.encode(s.home(e.calls[0].shard), simulated)
		n.invocations = append(n.invocations, &e.invocation)
	}

	ctx, cancel := context.WithDeadline(context.Background(), s.opened.Add(oldest+s.timeout))
	invoke(ctx, n.client, n.invocations...)
	cancel()

	var trouble error
	for _, e := range encoders {
		if unwell, err := n.answer(e); unwell {
			trouble = err
		}
		e.reset()
	}
	n.observe(trouble)
}

// group sorts the calls that are still wanted into script runs: one, or on a
// cluster one for each shard. It returns the start of the oldest.
func (n *node) group() (encoders []*encoder, oldest time.Duration) {
	s := n.store
	now, open := s.now(), n.breaker.err()
	oldest, encoders = now, n.encoders[:0]
	clear(n.byShard)
	for _, c := range n.batch {
		if c.err = c.ctx.Err(); c.err != nil {
			continue
		}
		if c.err = open; c.err != nil {
			continue
		}
		if s.stale(c, now) {
			s.stats.shed.Add(1)
			c.err = errShed
			continue
		}
		oldest = min(oldest, c.start)

		var e *encoder
		switch {
		case s.endpoint.mode != modeCluster && len(encoders) > 0:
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
	return encoders, oldest
}

func (n *node) answer(e *encoder) (unwell bool, _ error) {
	s := n.store
	if e.written {
		s.stats.calls.Add(1)
		s.stats.ops.Add(uint64(len(e.calls)))
	}
	unwell, err := n.verdict(&e.invocation)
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
		if c.err != nil {
			c.err = s.blame(c)
		}
	}
	return false, nil
}
