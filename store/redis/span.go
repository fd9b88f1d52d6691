package redis

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/store"
	"github.com/quotaweir/quotaweir/store/internal/counter"
)

// span is an op whose keys lie in several shards of a cluster. It runs in rounds:
//
//  1. hold: the charges that can refuse the op, given back if one does;
//  2. finish: the other charges, and the tallies of the held ones;
//  3. seal: Take, Put and Once, in that order.
//
// An op with Once or Take may be sent again, or twice at once. Each of its parts
// then leaves a claim in its shard, so a copy skips what is done and does the rest.
type span struct {
	s      *Store
	ctx    context.Context
	op     *store.Op
	start  time.Duration
	levels []store.Level
}

// part is a span's work in one shard and round.
type part struct {
	*call
	index []int // of each charge in the whole op
}

func (s *Store) span(ctx context.Context, op *store.Op) (store.Result, error) {
	p := &span{s: s, ctx: ctx, op: op, start: s.now(), levels: make([]store.Level, len(op.Charges))}
	if op.DryRun || op.Once != nil || op.Take != nil {
		if result, err := p.look(); err != nil || op.DryRun || result.Outcome == store.Replayed || result.Outcome == store.Gone {
			return result, err
		}
	}
	if err := ctx.Err(); err != nil {
		return store.Result{}, err
	}
	// From here on, stopping would leave the op half done.
	p.ctx = context.WithoutCancel(ctx)

	held := p.hold()
	err := p.run(held)
	if err != nil || slices.ContainsFunc(held, func(h part) bool { return h.result.Outcome == store.Refused }) {
		return p.refuse(held, err)
	}
	rest := p.finish(held)
	if err := p.run(rest); err != nil {
		if len(held) > 0 || slices.ContainsFunc(rest, func(r part) bool { return r.err == nil }) {
			err = uncertain(err)
		}
		return store.Result{}, err
	}
	result, err := p.seal()
	if err != nil {
		return store.Result{}, uncertain(err)
	}
	return result, nil
}

// held reports whether c belongs to the first round.
func held(c *store.Charge) bool {
	return c.Mode == store.Regardless || c.Mode == store.Required && c.Amount >= 0 && c.Ceiling != amount.Unlimited
}

// partIn returns the part for a shard, which it adds to parts if need be.
func (p *span) partIn(parts *[]part, shard uint16) *part {
	i := slices.IndexFunc(*parts, func(q part) bool { return q.shard == shard })
	if i < 0 {
		c := p.s.newCall(p.ctx, &store.Op{Now: p.op.Now}, shard)
		c.start, i = p.start, len(*parts)
		*parts = append(*parts, part{call: c})
	}
	return &(*parts)[i]
}

// split shares out the charges that keep selects.
func (p *span) split(keep func(*store.Charge) bool) (parts []part) {
	for i := range p.op.Charges {
		if c := &p.op.Charges[i]; keep(c) {
			q := p.partIn(&parts, c.Key.Shard)
			q.op.Charges, q.index = append(q.op.Charges, *c), append(q.index, i)
		}
	}
	return parts
}

// claim marks the parts of a round, if the op is one that may come again.
func (p *span) claim(round string, parts []part) []part {
	key, ttl := p.op.Take, store.TakenTTL
	if key == nil && p.op.Once != nil {
		key, ttl = &p.op.Once.Key, p.op.Once.TTL
	}
	if key != nil {
		r := &store.Record{Key: store.Key{Name: fmt.Sprintf("%s%03x%s", round, key.Shard, key.Name)}, TTL: ttl}
		for _, q := range parts {
			q.claim = r
		}
	}
	return parts
}

// run sends a round, and keeps the levels that it finds.
func (p *span) run(parts []part) error {
	calls := make([]*call, len(parts))
	for i, q := range parts {
		calls[i] = q.call
	}
	err := p.s.run(calls...)
	for _, q := range parts {
		// A copy with other charges than the first has only the levels that it looked at.
		if q.err == nil && len(q.result.Levels) == len(q.index) {
			for i, at := range q.index {
				p.levels[at] = q.result.Levels[i]
			}
		}
	}
	return err
}

// look runs the op dry.
func (p *span) look() (store.Result, error) {
	parts := p.split(func(*store.Charge) bool { return true })
	if p.op.Take != nil {
		p.partIn(&parts, p.op.Take.Shard).op.Take = p.op.Take
	}
	if p.op.Once != nil {
		p.partIn(&parts, p.op.Once.Key.Shard).op.Once = p.op.Once
	}
	for _, q := range parts {
		q.op.DryRun = true
	}
	if err := p.run(parts); err != nil {
		return store.Result{}, err
	}
	result := store.Result{Outcome: store.Applied, Levels: p.levels}
	for _, q := range parts {
		if q.result.Outcome == store.Replayed {
			return q.result, nil
		}
		result.Outcome = max(result.Outcome, q.result.Outcome)
	}
	return result, nil
}

func (p *span) hold() []part {
	parts := p.split(held)
	for _, q := range parts {
		for i := range q.op.Charges {
			if c := &q.op.Charges[i]; c.Mode == store.Required {
				c.Tally = "" // The ledger must not see what may be given back.
			}
		}
	}
	return p.claim("h", parts)
}

func (p *span) finish(holds []part) []part {
	parts := p.split(func(c *store.Charge) bool { return !held(c) })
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
			q.notes = append(q.notes, row)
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

// seal writes the records. Of copies that race, one wins here, and the others
// have shared its charges.
func (p *span) seal() (store.Result, error) {
	var turns []part
	in := func(shard uint16) part {
		if len(turns) == 0 || turns[len(turns)-1].shard != shard {
			var next []part
			turns = append(turns, *p.partIn(&next, shard))
		}
		return turns[len(turns)-1]
	}
	op := p.op
	if op.Take != nil {
		in(op.Take.Shard).op.Take = op.Take
	}
	if op.Put != nil {
		in(op.Put.Key.Shard).op.Put = op.Put
	}
	if op.Once != nil {
		q := in(op.Once.Key.Shard)
		q.op.Once = op.Once
		for i, level := range p.levels {
			q.readings = appendReading(q.readings, op.Charges[i].Kind, level, op.Now)
		}
	}
	for _, q := range turns {
		if err := p.s.run(q.call); err != nil || q.result.Outcome == store.Replayed {
			return q.result, err
		}
		if q.result.Outcome == store.Gone {
			return store.Result{Outcome: store.Gone, Levels: p.levels}, nil
		}
	}
	return store.Result{Outcome: store.Applied, Levels: p.levels}, nil
}
