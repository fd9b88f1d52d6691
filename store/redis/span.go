package redis

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/store"
)

// span is an op whose keys lie in several shards of a sharded Redis. It runs in rounds:
//
//  1. look: an op that does not fit ends here, and has charged nothing;
//  2. hold the charges that can refuse it, in the shard with the least room;
//  3. hold them in the other shards, and give all back if one refuses;
//  4. finish: the other charges, the tallies of the held ones, and the records.
//
// A caller that races past its own limit is thus stopped in round 2, before it has
// taken room from others.
//
// An op with Once or Take may be sent again, or twice at once. Each of its parts
// then leaves a claim in its shard, so a copy skips what is done and does the rest.
type span struct {
	s      *Store
	ctx    context.Context
	op     *store.Op
	levels []store.Level
	// beside goes with the last round, and may fail.
	beside []*call

	whole  bool // the op lies in one shard after all
	looked bool
	begun  bool // a round has been sent
}

// part is a span's work in one shard and round.
type part struct {
	*call
	index []int // of each charge in the whole op
}

func (s *Store) newSpan(ctx context.Context, op *store.Op) *span {
	_, _, spans := placeOf(op)
	return &span{s: s, ctx: ctx, op: op, levels: make([]store.Level, len(op.Charges)), whole: !spans}
}

func (s *Store) span(ctx context.Context, op *store.Op) (store.Result, error) {
	if op.Once != nil {
		return s.applyOnce(ctx, op)
	}
	if settles(op) {
		return repeatable{s, ctx, op}.settle()
	}
	p, seen := s.newSpan(ctx, op), store.Result{Outcome: store.Applied}
	if op.DryRun || op.Take != nil || len(p.split(held)) > 1 {
		var err error
		if seen, err = p.look(); err != nil || op.DryRun {
			return seen, err
		}
	}
	return p.carryOut(seen)
}

// carryOut takes the rounds after the look, which found seen.
func (p *span) carryOut(seen store.Result) (store.Result, error) {
	if seen.Outcome == store.Replayed || seen.Outcome == store.Gone {
		return seen, nil
	}
	if err := p.ctx.Err(); err != nil {
		return store.Result{}, err
	}
	// From here on, stopping would leave the op half done.
	p.ctx = context.WithoutCancel(p.ctx)
	if seen.Outcome == store.Refused {
		return p.refuse(nil, p.split(held), nil)
	}
	if p.whole {
		only := p.asOnePart()
		err := p.run(only)
		return only[0].result, err
	}

	holds := p.hold()
	for done := 0; done < len(holds); {
		upTo := len(holds)
		if done == 0 {
			upTo = 1
		}
		round := holds[done:upTo]
		err := p.run(round)
		if done = upTo; anyIs(round, store.Gone) {
			err = cmp.Or(err, errContended)
		}
		if err != nil || anyIs(round, store.Refused) {
			return p.refuse(holds[:done], holds[done:], err)
		}
	}
	return p.finish(holds)
}

func anyIs(parts []part, outcome store.Outcome) bool {
	return slices.ContainsFunc(parts, func(q part) bool { return q.err == nil && q.result.Outcome == outcome })
}

// held reports whether c can refuse its op.
func held(c *store.Charge) bool {
	return c.Mode == store.Regardless || (c.Mode == store.Required && c.Amount >= 0 && c.Ceiling != amount.Unlimited)
}

func unheld(c *store.Charge) bool { return !held(c) }

// partIn returns the part for a shard, which it adds to parts if need be.
func (p *span) partIn(parts *[]part, shard uint16) *part {
	i := slices.IndexFunc(*parts, func(q part) bool { return q.shard == shard })
	if i < 0 {
		c := p.s.newCall(p.ctx, &store.Op{Now: p.op.Now}, shard)
		c.insists, i = p.op.Take != nil, len(*parts)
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

func (p *span) asOnePart() []part {
	shard, _, _ := placeOf(p.op)
	only := part{call: p.s.newCall(p.ctx, new(*p.op), shard)}
	for i := range p.op.Charges {
		only.index = append(only.index, i)
	}
	return []part{only}
}

// claim marks the parts of a round, if the op is one that may come again.
func (p *span) claim(round string, parts []part) []part {
	key, r := p.op.Take, &store.Record{TTL: store.TakenTTL}
	if key == nil && p.op.Once != nil {
		key, r.TTL, r.Value = &p.op.Once.Key, p.op.Once.TTL, fingerprint(p.op)
	}
	if key != nil && !p.op.DryRun {
		r.Key.Name = fmt.Sprintf("%s%03x%s", round, key.Shard, key.Name)
		for _, q := range parts {
			q.claim = r
		}
	}
	return parts
}

// run sends a round, and keeps the levels that it finds. Its error leaves out the calls that go beside.
func (p *span) run(parts []part, beside ...*call) error {
	calls := make([]*call, len(parts), len(parts)+len(beside))
	for i, q := range parts {
		calls[i] = q.call
	}
	calls = append(calls, beside...)
	for _, c := range calls {
		c.owed, c.begun = !refusable(p.op), p.begun
	}
	p.begun = true
	_ = p.s.run(calls...) // Each call keeps its own.
	for _, q := range parts {
		// A copy with other charges than the first has only the levels that it looked at.
		if q.err == nil && len(q.result.Levels) == len(q.index) {
			for i, at := range q.index {
				p.levels[at] = q.result.Levels[i]
			}
		}
	}
	return failure(calls[:len(parts)])
}

// look runs the op dry. It is not refused if a copy has begun, whose charges may be what is in its way.
func (p *span) look(beside ...*call) (store.Result, error) {
	parts := p.asOnePart()
	if !p.whole {
		parts = p.split(unheld)
		if p.op.Take != nil {
			p.partIn(&parts, p.op.Take.Shard).op.Take = p.op.Take
		}
		if p.op.Once != nil {
			p.partIn(&parts, p.op.Once.Key.Shard).op.Once = p.op.Once
		}
		parts = append(parts, p.claim("h", p.split(held))...)
	}
	for _, q := range parts {
		q.op.DryRun = true
	}
	if err := p.run(parts, beside...); err != nil {
		return store.Result{}, err
	}
	p.looked = true
	result, claimed := store.Result{Outcome: store.Applied, Levels: p.levels}, false
	for _, q := range parts {
		switch outcome := q.result.Outcome; {
		case q.claim != nil && (outcome == store.Replayed || outcome == store.Gone):
			claimed = true
		case outcome == store.Replayed:
			return q.result, nil
		default:
			result.Outcome = max(result.Outcome, outcome)
		}
	}
	if claimed && result.Outcome == store.Refused {
		result.Outcome = store.Applied
	}
	if claimed && result.Outcome == store.Gone {
		// A claim gives the levels of its own time.
		return result, p.read(p.split(held))
	}
	return result, nil
}

// read only finds the levels of parts.
func (p *span) read(parts []part) error {
	for _, q := range parts {
		q.op.DryRun = true
	}
	return p.run(parts)
}

// hold returns the parts that can refuse the op, the one with room for the fewest such ops first.
func (p *span) hold() []part {
	parts := p.split(held)
	for _, q := range parts {
		q.needsRoom = p.op.Put != nil
		for i := range q.op.Charges {
			if c := &q.op.Charges[i]; c.Mode == store.Required {
				c.Tally = "" // The ledger must not see what may be given back.
			}
		}
	}
	room := func(q part) float64 {
		least := math.Inf(1)
		for j, i := range q.index {
			c := &q.op.Charges[j]
			least = min(least, float64(c.Ceiling-p.levels[i].Used)/float64(max(c.Amount, amount.Smallest)))
		}
		return least
	}
	slices.SortStableFunc(parts, func(a, b part) int { return cmp.Compare(room(a), room(b)) })
	return p.claim("h", parts)
}
