package redis

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/quotaweir/quotaweir/store"
	"github.com/quotaweir/quotaweir/store/internal/counter"
)

// refuse ends an op that was refused, or failed with cause. It gives back what the
// parts in holds charged. Those in unsent have yet to charge what is due regardless.
func (p *span) refuse(holds, unsent []part, cause error) (store.Result, error) {
	var back []part
	kept := false
	for _, h := range holds {
		if h.err != nil || h.result.Outcome == store.Gone {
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
			// The counter should not stay charged for one failure.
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
	due := p.split(func(c *store.Charge) bool {
		return c.Mode == store.Regardless && slices.ContainsFunc(unsent, func(q part) bool { return q.shard == c.Key.Shard })
	})
	kept = kept || len(due) > 0
	if err := p.run(due); err != nil && !errors.Is(err, store.ErrFull) {
		return fail(err)
	}
	if !p.looked {
		if err := p.read(p.split(unheld)); err != nil {
			return fail(err)
		}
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
	c.claim, c.release, c.insists = h.claim, true, true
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
