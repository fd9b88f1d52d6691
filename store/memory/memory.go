// Package memory is a [store.Store] in this process: exact for one replica,
// and gone when the process ends. It starts no goroutine and needs no closing.
package memory

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"hash/maphash"
	"iter"
	"strings"
	"sync/atomic"
	"time"

	"github.com/quotaweir/quotaweir/store"
	"github.com/quotaweir/quotaweir/store/internal/counter"
)

// DefaultMaxCounters is the size of a store whose [Options] name none.
const DefaultMaxCounters = 2_000_000

// Options configure a store. The zero value is ready to use.
type Options struct {
	// MaxCounters caps the live counters and records together, and apart from
	// them the backlog's rows. What needs one more fails with [store.ErrFull]:
	// nothing live is ever forgotten. 0 means [DefaultMaxCounters].
	MaxCounters int
	// Clock replaces the process's monotonic clock.
	Clock func() time.Time
}

// Store keeps counters in memory.
type Store struct {
	clock func() time.Time
	born  time.Time
	seed  maphash.Seed
	limit int64
	full  error

	size    atomic.Int64
	stripes [stripeCount]stripe
	tables  tables
	backlog backlog
}

var _ store.Store = (*Store)(nil)

// New returns an empty store.
func New(o Options) *Store {
	s := &Store{
		clock: o.Clock,
		born:  time.Now(),
		seed:  maphash.MakeSeed(),
		limit: int64(cmp.Or(max(o.MaxCounters, 0), DefaultMaxCounters)),
	}
	s.full = fmt.Errorf("%w: it holds %d counters and records", store.ErrFull, s.limit)
	return s
}

// Len returns how many counters and records take up room, including expired
// ones that have yet to make way.
func (s *Store) Len() int { return int(s.size.Load()) }

func (s *Store) now() int64 {
	if s.clock != nil {
		return s.clock().UnixMicro()
	}
	return (s.born.UnixNano() + int64(time.Since(s.born))) / 1000
}

// stripeOf ignores the key's shard, which one busy tenant can crowd.
func (s *Store) stripeOf(key store.Key) uint8 {
	return uint8(maphash.String(s.seed, key.Name) + uint64(key.Shard))
}

// Get implements [store.Store].
func (s *Store) Get(ctx context.Context, key store.Key) ([]byte, error) {
	if err := cmp.Or(ctx.Err(), counter.CheckKey(key)); err != nil {
		return nil, err
	}
	st := &s.stripes[s.stripeOf(key)]
	st.mu.Lock()
	defer st.mu.Unlock()
	e := st.entries[key]
	if e == nil || !e.Live(s.now()) {
		return nil, nil
	}
	if e.kind != kindRecord {
		return nil, errOtherKind
	}
	return append([]byte{}, e.record.value...), nil
}

// Delete implements [store.Store].
func (s *Store) Delete(ctx context.Context, keys ...store.Key) error {
	for _, key := range keys {
		if err := cmp.Or(ctx.Err(), counter.CheckKey(key)); err != nil {
			return err
		}
	}
	for _, key := range keys {
		st := &s.stripes[s.stripeOf(key)]
		st.mu.Lock()
		if e := st.entries[key]; e != nil {
			st.remove(e)
			s.size.Add(-1)
		}
		st.mu.Unlock()
	}
	return nil
}

// Scan implements [store.Store].
func (s *Store) Scan(ctx context.Context, like store.Charge, now time.Time) iter.Seq2[store.Counter, error] {
	return func(yield func(store.Counter, error) bool) {
		var found []store.Counter
		for i := range s.stripes {
			if err := cmp.Or(ctx.Err(), counter.CheckCharge(&like, now)); err != nil {
				yield(store.Counter{}, err)
				return
			}
			found = s.stripes[i].scan(found[:0], &like, counter.Clocks{Store: s.now(), Caller: now.UnixMicro()})
			for _, c := range found {
				if !yield(c, nil) {
					return
				}
			}
		}
	}
}

func (st *stripe) scan(found []store.Counter, like *store.Charge, now counter.Clocks) []store.Counter {
	st.mu.Lock()
	defer st.mu.Unlock()
	for _, e := range st.byExpiry {
		if e.kind != like.Kind || !strings.HasPrefix(e.key.Name, like.Key.Name) {
			continue
		}
		if level := e.Level(like, now); level.Used > 0 {
			found = append(found, store.Counter{Key: e.key, Level: level, FirstSeen: time.Unix(e.FirstSeen, 0)})
		}
	}
	return found
}

// cloneValue gives nil for an empty value, as every backend does.
func cloneValue(b []byte) []byte {
	if len(b) == 0 {
		return nil
	}
	return bytes.Clone(b)
}
