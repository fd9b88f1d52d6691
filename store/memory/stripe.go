package memory

import (
	"container/heap"
	"errors"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/quotaweir/quotaweir/store"
	"github.com/quotaweir/quotaweir/store/internal/counter"
)

const (
	stripeCount = 256

	// reapStep is how many expired entries a write clears from its stripe: more
	// than it can add, and too few to notice.
	reapStep = 4

	// Records share the counters' keys, under kinds of their own.
	kindRecord store.Kind = 100
	kindOnce   store.Kind = 101
)

var errOtherKind = errors.New("the key holds another kind of value")

type entry struct {
	counter.State
	key    store.Key
	record *record
	place  int32 // in stripe.byExpiry
	kind   store.Kind
}

type record struct {
	value  []byte
	levels []store.Level
	taken  bool
}

// stripe is the part of the store under one lock.
type stripe struct {
	// due is the earliest expiry, or 0. A full store reads it without the lock.
	due atomic.Int64

	mu       sync.Mutex
	entries  map[store.Key]*entry
	byExpiry expiryHeap

	_ [16]byte // one stripe to a cache line
}

func (st *stripe) add(key store.Key, e *entry) {
	if st.entries == nil {
		st.entries = make(map[store.Key]*entry)
	}
	e.key = store.Key{Shard: key.Shard, Name: strings.Clone(key.Name)}
	st.entries[e.key] = e
	heap.Push(&st.byExpiry, e)
	st.noteDue()
}

func (st *stripe) remove(e *entry) {
	delete(st.entries, e.key)
	heap.Remove(&st.byExpiry, int(e.place))
	st.noteDue()
}

// renewed restores the order after e's expiry has changed.
func (st *stripe) renewed(e *entry) {
	heap.Fix(&st.byExpiry, int(e.place))
	st.noteDue()
}

func (st *stripe) noteDue() {
	if len(st.byExpiry) == 0 {
		st.due.Store(0)
		return
	}
	st.due.Store(st.byExpiry[0].Expires)
}

func (st *stripe) hasExpired(now int64) bool {
	due := st.due.Load()
	return due != 0 && due*counter.Second <= now
}

// reap removes at most n expired entries. Each gives up its room before it
// stops being due, so that a caller never sees neither.
func (s *Store) reap(st *stripe, now int64, n int) {
	for ; n > 0 && st.hasExpired(now); n-- {
		s.size.Add(-1)
		st.remove(st.byExpiry[0])
	}
}

// makeRoom clears a few expired entries from any stripe, and reports whether there were any.
func (s *Store) makeRoom() bool {
	now := s.now()
	for i := range s.stripes {
		if st := &s.stripes[i]; st.hasExpired(now) {
			st.mu.Lock()
			s.reap(st, now, 16*reapStep)
			st.mu.Unlock()
			return true
		}
	}
	return false
}

type expiryHeap []*entry

func (h *expiryHeap) Len() int           { return len(*h) }
func (h *expiryHeap) Less(i, j int) bool { return (*h)[i].Expires < (*h)[j].Expires }

func (h *expiryHeap) Swap(i, j int) {
	s := *h
	s[i], s[j] = s[j], s[i]
	s[i].place, s[j].place = int32(i), int32(j)
}

func (h *expiryHeap) Push(x any) {
	e, _ := x.(*entry)
	e.place = int32(len(*h))
	*h = append(*h, e)
}

func (h *expiryHeap) Pop() any {
	s := *h
	e := s[len(s)-1]
	s[len(s)-1] = nil
	*h = s[:len(s)-1]
	return e
}
