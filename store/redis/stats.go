package redis

import (
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/quotaweir/quotaweir/store"
	"github.com/quotaweir/quotaweir/store/internal/counter"
)

const logEvery = 10 * time.Second

// Stats describe a store's traffic since it was opened, and its state now.
type Stats struct {
	// Calls counts runs of the decision script, and Ops what they carried.
	Calls, Ops uint64
	// Shed counts ops that failed unsent because the queue was too long or too slow.
	Shed uint64
	// Evicted counts the keys that Redis has evicted, ours or not, and Losses the times that it was found to have lost its data.
	Evicted, Losses uint64
	// Queued is how many ops wait to be sent.
	Queued int
	// BreakerOpen says that some shard's ops fail at once, for want of a primary that answers.
	BreakerOpen bool
	// LastError is the latest failure, however old, or "".
	LastError string
}

type stats struct {
	calls, ops, shed atomic.Uint64

	mu        sync.Mutex
	lastError error
	logged    time.Time
	unlogged  int
	alarmed   bool // the log's last word is a failure
}

// Stats returns the current figures.
func (s *Store) Stats() Stats {
	st := Stats{Calls: s.stats.calls.Load(), Ops: s.stats.ops.Load(), Shed: s.stats.shed.Load(), LastError: s.lastError()}
	s.inspector.mu.Lock()
	st.Evicted, st.Losses = s.inspector.evicted, s.inspector.losses
	s.inspector.mu.Unlock()
	nodes := s.topology.all()
	st.BreakerOpen = len(nodes) == 0
	for _, n := range nodes {
		st.Queued += n.queued()
		st.BreakerOpen = st.BreakerOpen || n.breaker.err() != nil
	}
	return st
}

func (s *Store) lastError() string {
	s.stats.mu.Lock()
	defer s.stats.mu.Unlock()
	if s.stats.lastError == nil {
		return ""
	}
	return s.stats.lastError.Error()
}

// report keeps err, and logs it unless another has just been logged.
func (s *Store) report(err error) {
	st := &s.stats
	st.mu.Lock()
	st.lastError = err
	unlogged, due := st.unlogged, time.Since(st.logged) >= logEvery
	if st.unlogged++; due {
		st.logged, st.unlogged, st.alarmed = time.Now(), 0, true
	}
	st.mu.Unlock()
	if due {
		s.log.Warn("Redis failed", "error", err, "failures_not_logged", unlogged)
	}
}

func (s *Store) recovered(addr string) {
	s.stats.mu.Lock()
	alarmed := s.stats.alarmed
	s.stats.alarmed = false
	s.stats.mu.Unlock()
	if alarmed {
		s.log.Info("Redis answers again", "redis", addr)
	}
}

// blame reports a call that met an unreadable value, with the keys to look at.
func (s *Store) blame(c *call) error {
	var keys []string
	name := func(key *store.Key) {
		if key != nil && len(keys) < 8 {
			keys = append(keys, fmt.Sprintf("%.200s", appendKey(nil, s.prefix, spaceCaller, *key)))
		}
	}
	tallies := len(c.notes) > 0
	for i := range c.op.Charges {
		name(&c.op.Charges[i].Key)
		tallies = tallies || c.op.Charges[i].Tally != ""
	}
	for _, key := range counter.RecordKeys(c.op) {
		name(key)
	}
	if name(c.get); tallies {
		keys = append(keys, s.ownKey(s.home(c.shard), openBacklog))
	}
	s.report(fmt.Errorf("%w: one of %q", c.err, keys))
	return c.err
}
