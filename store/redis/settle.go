package redis

import (
	"bytes"
	"cmp"
	"slices"

	"github.com/quotaweir/quotaweir/store"
)

// settles reports whether op uses up a record, and no charge can refuse it.
func settles(op *store.Op) bool {
	return op.Take != nil && !op.DryRun && !slices.ContainsFunc(op.Charges, func(c store.Charge) bool { return held(&c) })
}

// settle runs such an op across shards. Its copies may bring different amounts, so
// they too meet at a lead and carry out the first. The lead goes once the record is taken.
func (r repeatable) settle() (store.Result, error) {
	key := store.Key{Shard: r.op.Take.Shard, Name: "t" + r.op.Take.Name}
	m := mark{stepOnce, spaceClaim, key, store.TakenTTL, newIntent(key.Shard, r.op)}
	ours, lead := r.s.newSpan(r.ctx, r.op), r.calls(false, m)[0]
	lead.insists = true
	seen, err := ours.look(lead)
	if err != nil && lead.err == nil {
		err = uncertain(err) // The next copy will carry it out.
	}
	if err = cmp.Or(err, lead.err); err != nil {
		return store.Result{}, err
	}

	first := ours
	if lead.result.Outcome == store.Replayed {
		m.memo = lead.result.Memo
		op, err := parseIntent(m.memo)
		if err != nil {
			r.s.report(err)
			return store.Result{}, err
		}
		first = r.s.newSpan(r.ctx, op)
		first.begun = true
	}
	result, err := first.carryOut(seen)
	if err != nil {
		return store.Result{}, err
	}
	m.kind = stepDrop
	r.tidy(m)
	if seen.Outcome == store.Gone || (result.Outcome == store.Applied && bytes.Equal(fingerprint(first.op), fingerprint(r.op))) {
		return result, nil
	}
	// Another copy's work has overtaken the levels that we saw.
	if err := ours.read(ours.split(unheld)); err != nil {
		return store.Result{}, uncertain(err)
	}
	return store.Result{Outcome: store.Gone, Levels: ours.levels}, nil
}
