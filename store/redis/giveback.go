package redis

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/quotaweir/quotaweir/store"
	"github.com/quotaweir/quotaweir/store/internal/counter"
)

// refuse gives back what the first round charged, after a refusal or the error cause.
func (p *span) refuse(holds []part, cause error) (store.Result, error) {
	var back []part
	kept := false
	for _, h := range holds {
		if h.err != nil {
			continue
		}
		kept = kept || slices.ContainsFunc(h.op.Charges, func(c store.Charge) bool { return c.Mode == store.Regardless })
		if c := p.undo(h); c != nil {
			back = append(back, part{call: c})
		}
	}
	undone := p.run(back)
	for _, b := range back {
		if b.err != nil && !errors.Is(b.err, store.ErrUncertain) {
			// The op has run out of time, but the counter should not stay charged for that.
			b.start = p.s.now()
			go p.s.runLate(b.call)
		}
	}
	fail := func(err error) (store.Result, error) {
		if kept || undone != nil {
			err = uncertain(err)
		}
		return store.Result{}, err
	}
	if cause != nil {
		return fail(cause)
	}
	unread := p.split(func(c *store.Charge) bool { return !held(c) })
	for _, q := range unread {
		q.op.DryRun = true
	}
	if err := p.run(unread); err != nil {
		return fail(err)
	}
	return store.Result{Outcome: store.Refused, Levels: p.levels}, nil
}

func (s *Store) runLate(c *call) {
	if err := s.run(c); err != nil {
		s.report(fmt.Errorf("a denied request stays charged: %w", err))
	}
}

// undo returns the call that gives back a part, or nil if there is nothing to give.
func (p *span) undo(h part) *call {
	if h.result.Outcome == store.Refused {
		return nil
	}
	c := p.s.newCall(p.ctx, &store.Op{Now: p.op.Now}, h.shard)
	c.start, c.claim, c.release = p.start, h.claim, true
	for i, charge := range h.op.Charges {
		if charge.Mode != store.Required || charge.Amount == 0 {
			continue
		}
		before := p.levels[h.index[i]]
		if charge.Amount = -h.moved(i, before.Used); charge.Amount == 0 {
			continue
		}
		// The call may outlive Apply, which keeps nothing of its op.
		charge.Key.Name, charge.Holder = strings.Clone(charge.Key.Name), strings.Clone(charge.Holder)
		var idle int64
		if charge.Kind == store.Bucket && charge.Rate > 0 {
			idle = h.at + counter.Micros(before.Drained(0, charge.Rate, charge.Per))
		}
		c.op.Charges, c.idle = append(c.op.Charges, charge), append(c.idle, idle)
	}
	if len(c.op.Charges) == 0 && c.claim == nil {
		return nil
	}
	return c
}
