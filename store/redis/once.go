package redis

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/quotaweir/quotaweir/store"
)

// contendFor is how long a copy of an op goes on trying while other copies are in its way.
const contendFor = time.Second

var errContended = fmt.Errorf("%w: other requests with this idempotency key are in the way", store.ErrOverloaded)

// mark is a step on a Once that is not the op's own.
type mark struct {
	kind, space uint8
	key         store.Key
	ttl         time.Duration
	memo        []byte
}

// repeatable is an op whose copies may name other shards, or race across several.
// They all meet at one key, the lead, which points to the first answer.
//
// On one server the lead is written along with everything else. On several, the
// first copy leaves its whole op there, and every copy carries out that op and
// not its own. So all get the answer that was charged, even if the first dies.
type repeatable struct {
	s   *Store
	ctx context.Context
	op  *store.Op
}

func (s *Store) applyOnce(ctx context.Context, op *store.Op) (store.Result, error) {
	r := repeatable{s, ctx, op}
	for tries, until := 0, s.now()+contendFor; ; tries++ {
		try := r.onOneServer
		if s.sharded() {
			try = r.onSeveral
		}
		result, err := try()
		again := errors.Is(err, errContended) || errors.Is(err, errSharded)
		if !again || errors.Is(err, store.ErrUncertain) || (tries >= leastRetries && s.now() > until) {
			return result, err
		}
		if err := sleep(ctx, retryAfter); err != nil {
			return store.Result{}, err
		}
	}
}

func roams(op *store.Op) bool { return op.Once != nil && len(op.OnceShards) > 0 }

func (r repeatable) lead(kind uint8, memo []byte) mark {
	once := r.op.Once
	key := store.Key{Shard: once.Key.Shard, Name: "o" + once.Key.Name}
	if roams(r.op) {
		key.Shard = store.ShardOf(once.Key.Name)
	}
	return mark{kind, spaceClaim, key, once.TTL, memo}
}

// elsewhere returns a mark on the Once's name in each other shard that a copy could have it in.
func (r repeatable) elsewhere(kind uint8, memo []byte) (marks []mark) {
	if !roams(r.op) {
		return nil
	}
	once, shards := r.op.Once, slices.Clone(r.op.OnceShards)
	for i := range r.op.Charges {
		shards = append(shards, r.op.Charges[i].Key.Shard)
	}
	slices.Sort(shards)
	for _, shard := range slices.Compact(shards) {
		if shard != once.Key.Shard {
			marks = append(marks, mark{kind, spaceCaller, store.Key{Shard: shard, Name: once.Key.Name}, once.TTL, memo})
		}
	}
	return marks
}

// finds look for an answer that was left with no lead, as the first release did.
func (r repeatable) finds() []mark { return r.elsewhere(stepFind, nil) }

// aliases stop a replica of the first release, which looks only beside its first counter.
func (r repeatable) aliases() []mark { return r.elsewhere(stepOnce, pointer(r.op.Once.Key.Shard)) }

// calls returns a call for each mark.
func (r repeatable) calls(dry bool, marks ...mark) []*call {
	calls := make([]*call, len(marks))
	for i, m := range marks {
		calls[i] = r.s.newCall(r.ctx, &store.Op{DryRun: dry}, m.key.Shard)
		calls[i].marks = marks[i : i+1]
	}
	return calls
}

func (r repeatable) onOneServer() (store.Result, error) {
	c := r.s.newCall(r.ctx, r.op, r.op.Once.Key.Shard)
	c.mixed, c.owed = true, !refusable(r.op)
	// The finds go first, or they would meet what the others have just written.
	c.marks = slices.Concat(r.finds(), []mark{r.lead(stepOnce, pointer(c.shard))}, r.aliases())
	if err := r.s.run(c); err != nil {
		return store.Result{}, err
	}
	return r.follow(c.result)
}

// follow returns the first answer if found is a pointer to it, and otherwise found.
func (r repeatable) follow(found store.Result) (store.Result, error) {
	shard, isPointer := pointsTo(found.Memo)
	if !isPointer {
		return found, nil
	}
	name := r.op.Once.Key.Name
	find := r.calls(true, mark{kind: stepFind, space: spaceCaller, key: store.Key{Shard: shard, Name: name}})[0]
	if err := r.s.run(find); err != nil || find.result.Outcome == store.Replayed {
		return find.result, err
	}
	// The answer was evicted or lost, so the key is forgotten.
	stale := append(r.elsewhere(stepDrop, found.Memo), r.lead(stepDrop, found.Memo))
	stale = append(stale, mark{kind: stepDrop, space: spaceCaller, key: r.op.Once.Key, memo: found.Memo})
	return store.Result{}, cmp.Or(certain(r.s.run(r.calls(false, stale...)...)), errContended)
}

func (r repeatable) onSeveral() (store.Result, error) {
	p, intent := r.s.newSpan(r.ctx, r.op), newIntent(r.op.Once.Key.Shard, r.op)
	lead, finds := r.calls(r.op.DryRun, r.lead(stepOnce, intent))[0], r.calls(true, r.finds()...)
	seen, err := p.look(append(finds, lead)...)
	if !errors.Is(lead.err, store.ErrFull) {
		err = cmp.Or(err, lead.err)
	}
	if err = cmp.Or(err, failure(finds)); err != nil {
		return store.Result{}, certain(err)
	}
	for _, find := range finds {
		if find.result.Outcome == store.Replayed {
			seen = find.result
		}
	}
	switch theirs := lead.result.Memo; {
	case len(theirs) > pointerSize && !r.op.DryRun:
		return r.help(p, seen, theirs)
	case seen.Outcome == store.Replayed:
		r.drop(lead, intent)
		return r.follow(seen)
	case len(theirs) == pointerSize:
		return r.follow(lead.result)
	case r.op.DryRun:
		return seen, nil
	case lead.err != nil && seen.Outcome == store.Applied:
		return store.Result{}, lead.err
	}
	result, err := r.carryOut(p, seen, intent)
	if result.Outcome == store.Replayed && bytes.Equal(result.Memo, r.op.Once.Value) {
		result.Outcome, result.Memo = store.Applied, nil // Another copy has finished it for us.
	}
	if err != nil {
		return store.Result{}, err
	}
	return r.follow(result)
}

// help carries out the op of another copy. seen is what our own op, p, would come to.
func (r repeatable) help(p *span, seen store.Result, intent []byte) (store.Result, error) {
	op, err := parseIntent(intent)
	if err == nil && op.Once == nil {
		err = errUnreadable
	}
	if err != nil {
		r.s.report(err)
		return store.Result{}, err
	}
	if seen.Outcome == store.Refused {
		return p.carryOut(seen) // and so it was before theirs, which has charged nothing yet
	}
	op.OnceShards = r.op.OnceShards
	theirs := r.s.newSpan(r.ctx, op)
	_, isPointer := pointsTo(seen.Memo)
	if seen.Outcome == store.Replayed && !isPointer && !theirs.mayBeUnfinished(seen) {
		return seen, nil
	}
	if seen, err = theirs.look(); err != nil {
		return store.Result{}, err
	}
	if theirs.mayBeUnfinished(seen) {
		seen.Outcome = store.Applied
	}
	result, err := repeatable{r.s, r.ctx, op}.carryOut(theirs, seen, intent)
	switch {
	case err != nil:
		return store.Result{}, err
	case result.Outcome == store.Applied:
		return store.Result{Outcome: store.Replayed, Levels: result.Levels, Memo: op.Once.Value}, nil
	case result.Outcome == store.Replayed:
		return r.follow(result)
	}
	return store.Result{}, errContended // Theirs was refused, and ours may fit.
}

// carryOut runs the op of an intent. It then cuts the intent down to a pointer, or
// drops it if the op is not the first. After a failure it stays, for a repeat.
func (r repeatable) carryOut(p *span, seen store.Result, intent []byte) (store.Result, error) {
	r.ctx = context.WithoutCancel(r.ctx)
	p.beside = r.calls(false, r.aliases()...)
	result, err := p.carryOut(seen)
	ours := result.Outcome == store.Replayed && bytes.Equal(result.Memo, r.op.Once.Value)
	switch {
	case err == nil && (ours || result.Outcome == store.Applied):
		r.tidy(r.lead(stepTrim, intent))
	case err == nil, errors.Is(err, errContended):
		r.drop(nil, intent)
	}
	return result, err
}

// tidy sends a mark that only saves room, and does not wait for it.
func (r repeatable) tidy(m mark) {
	c := r.calls(false, m)[0]
	c.ctx, c.timeless = context.WithoutCancel(r.ctx), true
	if n := r.s.launch(c); n != nil {
		n.start(false)
	}
}

// drop removes an intent, unless the call that was to write it did not. If that fails, the next copy does it.
func (r repeatable) drop(wrote *call, intent []byte) {
	if r.op.DryRun || (wrote != nil && wrote.result.Outcome != store.Applied) {
		return
	}
	c := r.calls(false, r.lead(stepDrop, intent))[0]
	c.timeless = true
	_ = r.s.run(c) // The node has logged it.
}
