package ratelimit

import (
	"context"
	"crypto/rand"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/store"
	"github.com/quotaweir/quotaweir/store/memory"
)

const (
	mostLocal      = 200_000
	chargesPerSend = 64
	// resendTTL is how long the store can tell a resent part of the journal from a new one.
	resendTTL = 24 * time.Hour
)

// goesLocal reports whether this process is to count what the store failed to.
func (s *scope) goesLocal(ctx context.Context, err error) bool {
	s.storeFailed(ctx, err)
	outage := !errors.Is(err, store.ErrMisconfigured) && !errors.Is(err, ErrOverloaded)
	return ctx.Err() == nil && outage && s.domain.OnStoreError == policy.StoreErrorLocal
}

// localStore counts while the store is away, and keeps a journal to add to it afterwards.
type localStore struct {
	clock    func() time.Time
	counters func() *memory.Store // made when first needed

	mu      sync.Mutex
	used    bool
	journal map[journalKey]owed

	sending sync.Mutex
	unsent  []*store.Op
}

type journalKey struct {
	counter store.Key
	tally   string
	leaves  int64
}

type owed struct {
	store.Charge
	expires time.Time
}

func newLocalStore(clock func() time.Time) *localStore {
	return &localStore{
		clock: clock, journal: map[journalKey]owed{},
		counters: sync.OnceValue(func() *memory.Store { return memory.New(memory.Options{MaxCounters: mostLocal, Clock: clock}) }),
	}
}

func (l *localStore) get(ctx context.Context, key store.Key) []byte {
	l.mu.Lock()
	used := l.used
	l.mu.Unlock()
	if !used {
		return nil
	}
	value, _ := l.counters().Get(ctx, key) // fails only when ctx has ended, as the next call then will
	return value
}

func (l *localStore) apply(ctx context.Context, op *store.Op, owe bool) (store.Result, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.used = true; len(l.journal) >= mostLocal {
		return store.Result{}, store.ErrFull
	}
	// Tallies are noted when the journal reaches the store.
	untallied := *op
	untallied.Charges = slices.Clone(op.Charges)
	for i := range untallied.Charges {
		untallied.Charges[i].Tally = ""
	}
	result, err := l.counters().Apply(ctx, &untallied)
	if err != nil || !owe || op.DryRun || result.Outcome != store.Applied {
		return result, err
	}
	for i, ch := range op.Charges {
		if ch.Kind == store.Slots || ch.Amount == 0 || !ch.Fits(result.Levels[i].Used) {
			continue
		}
		key := journalKey{ch.Key, ch.Tally, ch.Leaves.UnixMilli()}
		ch.Amount = ch.Amount.Add(l.journal[key].Amount)
		l.journal[key] = owed{ch, op.Now.Add(ch.TTL)}
	}
	return result, nil
}

// flush adds the journal to the store. Each part has a key of its own, so one whose reply is lost counts once.
func (l *localStore) flush(ctx context.Context, to store.Store) error {
	l.sending.Lock()
	defer l.sending.Unlock()
	if err := l.send(ctx, to); err != nil || !l.owes() {
		return err
	}
	// The journal is sealed only once the store answers: until then its buckets go on draining.
	if _, err := to.Get(ctx, store.Key{Name: "j:"}); err != nil {
		return err
	}
	l.unsent = l.seal(ctx)
	return l.send(ctx, to)
}

func (l *localStore) owes() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.journal) > 0
}

// send keeps the parts that fail. One shard that stays away holds back no other.
func (l *localStore) send(ctx context.Context, to store.Store) (failure error) {
	l.unsent = slices.DeleteFunc(l.unsent, func(op *store.Op) bool {
		op.Now = l.clock()
		_, err := to.Apply(ctx, op)
		if err != nil {
			failure = err
		}
		return err == nil
	})
	return failure
}

// seal empties the journal into ops of one shard and distinct counters each.
func (l *localStore) seal(ctx context.Context) (ops []*store.Op) {
	l.mu.Lock()
	journal := l.journal
	l.journal = map[journalKey]owed{}
	l.mu.Unlock()

	open := map[uint16]*store.Op{}
	for entry := range maps.Values(journal) {
		ch := l.stillOwed(ctx, &entry)
		if ch.Amount == 0 {
			continue
		}
		op := open[ch.Key.Shard]
		if op == nil || len(op.Charges) == chargesPerSend || slices.ContainsFunc(op.Charges, func(o store.Charge) bool { return o.Key == ch.Key }) {
			op = &store.Op{Once: &store.Record{Key: store.Key{Shard: ch.Key.Shard, Name: "j:" + rand.Text()}, Value: []byte{sealedVersion}, TTL: resendTTL}}
			open[ch.Key.Shard], ops = op, append(ops, op)
		}
		op.Charges = append(op.Charges, ch)
	}
	return ops
}

// stillOwed leaves out what time has taken away since. Recorded usage is billed, so it is owed whole.
func (l *localStore) stillOwed(ctx context.Context, entry *owed) store.Charge {
	ch, now := entry.Charge, l.clock()
	ch.Mode, ch.Ceiling, ch.TTL = store.Required, amount.Unlimited, max(entry.expires.Sub(now), time.Second)
	switch {
	case ch.Tally != "":
	case ch.Kind == store.Window && !entry.expires.After(now):
		ch.Amount = 0
	case ch.Kind == store.Bucket:
		if result, err := l.counters().Apply(ctx, &store.Op{Now: now, Charges: []store.Charge{ch}, DryRun: true}); err == nil {
			ch.Amount = min(ch.Amount, result.Levels[0].Used)
		}
	}
	return ch
}
