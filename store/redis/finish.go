package redis

import (
	"bytes"
	"cmp"
	"errors"
	"slices"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/store"
	"github.com/quotaweir/quotaweir/store/internal/counter"
)

// sealsEarly reports whether the records go in the same round as the rest, which
// saves a trip. For a Once, every level must be known by then, and a copy must be
// able to tell that the answer is this op's.
func (p *span) sealsEarly() bool {
	if p.whole || p.op.Take != nil {
		return false
	}
	unknown := slices.ContainsFunc(p.op.Charges, func(c store.Charge) bool { return !held(&c) })
	return p.op.Once == nil || (!unknown && len(p.op.Once.Value) > 0)
}

// mayBeUnfinished reports whether seen is the op's own answer, which may have been written before all was done.
func (p *span) mayBeUnfinished(seen store.Result) bool {
	return seen.Outcome == store.Replayed && p.sealsEarly() && bytes.Equal(seen.Memo, p.op.Once.Value)
}

// finish does what is left once nothing can refuse the op. Of copies that race, one
// writes the records, and the others have shared its charges.
func (p *span) finish(holds []part) (store.Result, error) {
	round, seals := p.rest(holds), p.seals()
	rest, later := round, seals
	if p.sealsEarly() {
		round, later = slices.Concat(rest, p.keepLevels(seals)), nil
	}
	err := p.run(round, p.beside...)
	if anyIs(rest, store.Gone) {
		err = cmp.Or(err, errors.New("another request with this idempotency key has charged other amounts"))
	}
	for i := range p.keepLevels(later) {
		if err == nil && !anyIs(later[:i], store.Gone) {
			err = p.run(later[i : i+1])
		}
	}
	switch changed := slices.ContainsFunc(round, func(q part) bool { return q.err == nil }); {
	case err != nil && (changed || len(holds) > 0):
		return store.Result{}, uncertain(err)
	case err != nil:
		return store.Result{}, err
	case anyIs(seals, store.Gone):
		return store.Result{Outcome: store.Gone, Levels: p.levels}, nil
	case p.op.Once != nil && seals[len(seals)-1].result.Outcome == store.Replayed:
		return seals[len(seals)-1].result, nil
	}
	return store.Result{Outcome: store.Applied, Levels: p.levels}, nil
}

// rest returns the unheld charges, and the tallies of the held ones.
func (p *span) rest(holds []part) []part {
	parts := p.split(unheld)
	for _, h := range holds {
		for j, i := range h.index {
			c := &p.op.Charges[i]
			if c.Mode != store.Required || c.Tally == "" || c.Amount == 0 {
				continue
			}
			row := store.Row{Name: c.Tally, Within: c.Amount}
			if before := p.levels[i].Used; !counter.Late(c, p.op.Now) {
				row.Within, row.Past = counter.Split(before, before+h.moved(j, before), c.Within)
			}
			q := p.partIn(&parts, h.shard)
			q.notes, q.insists = append(q.notes, row), true
		}
	}
	return p.claim("f", parts)
}

// moved returns by how much a held charge, whose amount is not 0, has raised its counter.
func (h part) moved(i int, before amount.Amount) amount.Amount {
	switch c := &h.op.Charges[i]; {
	case c.Kind != store.Slots:
		return min(c.Amount, amount.Max-before)
	case c.TTL <= 0 || slices.Contains(h.holding, i):
		return 0
	default:
		return amount.One
	}
}

// seals returns the parts that have Take, Put and Once, in that order.
func (p *span) seals() (turns []part) {
	in := func(shard uint16) part {
		if len(turns) == 0 || turns[len(turns)-1].shard != shard {
			var next []part
			turns = append(turns, *p.partIn(&next, shard))
		}
		return turns[len(turns)-1]
	}
	op := p.op
	if op.Take != nil {
		q := in(op.Take.Shard)
		q.op.Take, q.op.Leave = op.Take, op.Leave
	}
	if op.Put != nil {
		in(op.Put.Key.Shard).op.Put = op.Put
	}
	if op.Once != nil {
		in(op.Once.Key.Shard).op.Once = op.Once
	}
	if op.Take == nil && len(turns) > 1 {
		p.claim("p", turns[:1]) // A late copy must not put back a record that has been taken.
	}
	return turns
}

// keepLevels gives the part that has the Once the levels found so far.
func (p *span) keepLevels(seals []part) []part {
	for _, q := range seals {
		for i := 0; i < len(p.levels) && q.op.Once != nil; i++ {
			q.readings = appendReading(q.readings, p.op.Charges[i].Kind, p.levels[i], p.op.Now)
		}
	}
	return seals
}
