package memory

import (
	"context"
	"errors"
	"slices"

	"github.com/quotaweir/quotaweir/store"
	"github.com/quotaweir/quotaweir/store/internal/counter"
)

// noRoomError is how many new entries an op needed.
type noRoomError int64

func (noRoomError) Error() string { return "no room" }

// target is a key of an op, and what the store holds there.
type target struct {
	stripe *stripe
	entry  *entry // nil if there is none; it may have expired
	writes bool
}

// step is one op under its locks.
type step struct {
	*Store
	op  *store.Op
	now counter.Clocks
}

// records are the targets of an op's Take, Put and Once.
type records [3]target

const (
	take = iota
	put
	once
)

// Apply implements [store.Store].
func (s *Store) Apply(ctx context.Context, op *store.Op) (store.Result, error) {
	if err := ctx.Err(); err != nil {
		return store.Result{}, err
	}
	if err := counter.CheckOp(op); err != nil {
		return store.Result{}, err
	}
	if op.Once != nil && len(op.OnceShards) > 0 {
		byName, once := *op, *op.Once
		once.Key.Shard = store.ShardOf(once.Key.Name)
		byName.Once, op = &once, &byName
	}
	for {
		result, err := s.apply(op)
		if err == nil {
			return result, nil
		}
		lack, ok := errors.AsType[noRoomError](err)
		if !ok {
			return store.Result{}, err
		}
		if !s.makeRoom() && s.size.Load()+int64(lack) > s.limit {
			return store.Result{}, s.full
		}
	}
}

// apply locks op's stripes, in order so that two ops cannot deadlock, and runs it.
func (s *Store) apply(op *store.Op) (store.Result, error) {
	var (
		locks   = make([]uint8, 0, 8)
		charges = make([]target, 0, 4)
		recs    records
	)
	for i := range op.Charges {
		locks = append(locks, s.stripeOf(op.Charges[i].Key))
		charges = append(charges, target{stripe: &s.stripes[locks[i]]})
	}
	for i, key := range counter.RecordKeys(op) {
		if key != nil {
			locks = append(locks, s.stripeOf(*key))
			recs[i].stripe = &s.stripes[locks[len(locks)-1]]
		}
	}
	if len(locks) > 1 {
		slices.Sort(locks)
		locks = slices.Compact(locks)
	}
	for _, i := range locks {
		s.stripes[i].mu.Lock()
	}
	p := step{Store: s, op: op, now: counter.Clocks{Store: s.now(), Caller: op.Now.UnixMicro()}}
	result, err := p.run(charges, &recs)
	for _, i := range locks {
		s.reap(&s.stripes[i], p.now.Store, reapStep)
		s.stripes[i].mu.Unlock()
	}
	return result, err
}

func (p *step) run(charges []target, recs *records) (store.Result, error) {
	if err := p.find(charges, recs); err != nil {
		return store.Result{}, err
	}
	if e := recs[once].entry; p.live(e) {
		return store.Result{Outcome: store.Replayed, Levels: cloneLevels(e.record.levels), Memo: cloneValue(e.record.value)}, nil
	}
	result := store.Result{Outcome: store.Applied, Levels: make([]store.Level, len(charges))}
	for i, t := range charges {
		c := &p.op.Charges[i]
		if t.entry != nil {
			// After the clock has stepped back, a bucket drains from here on, whatever becomes of this op.
			t.entry.At = min(t.entry.At, p.now.Store)
			result.Levels[i] = t.entry.Level(c, p.now)
		}
		if c.Mode != store.Optional && !c.Fits(result.Levels[i].Used) {
			result.Outcome = store.Refused
		}
	}
	if e := recs[take].entry; p.op.Take != nil && (!p.live(e) || e.record.taken) {
		result.Outcome = store.Gone
	}
	if p.op.DryRun || result.Outcome == store.Gone {
		return result, nil
	}
	if err := p.write(charges, recs, result); err != nil {
		return store.Result{}, err
	}
	return result, nil
}

func (p *step) live(e *entry) bool { return e != nil && e.Live(p.now.Store) }

func (p *step) find(charges []target, recs *records) error {
	for i := range charges {
		c, t := &p.op.Charges[i], &charges[i]
		if t.entry = t.stripe.entries[c.Key]; p.live(t.entry) && t.entry.kind != c.Kind {
			return errOtherKind
		}
	}
	kinds := [...]store.Kind{take: kindRecord, put: kindRecord, once: kindOnce}
	for i, key := range counter.RecordKeys(p.op) {
		if t := &recs[i]; key != nil {
			if t.entry = t.stripe.entries[*key]; p.live(t.entry) && t.entry.kind != kinds[i] {
				return errOtherKind
			}
		}
	}
	return nil
}

func cloneLevels(levels []store.Level) []store.Level {
	levels = slices.Clone(levels)
	for i := range levels {
		levels[i].Leaving = slices.Clone(levels[i].Leaving)
	}
	return levels
}
