package redis

import (
	"context"
	"fmt"
	"net"
	"time"

	"github.com/quotaweir/quotaweir/store"
	"github.com/quotaweir/quotaweir/store/internal/counter"
)

// SetMaxQueue lowers the bound on the queue, before the store is used.
func (s *Store) SetMaxQueue(n int) { s.topology.routes[0].Load().maxQueue = n }

// Sending reports whether a batch is in flight to a single Redis.
func (s *Store) Sending() bool {
	n := s.topology.routes[0].Load()
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.sending
}

// AgeQueue makes the queued ops look as if they had waited d longer.
func (s *Store) AgeQueue(d time.Duration) {
	n := s.topology.routes[0].Load()
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, c := range n.queue {
		c.start -= d
	}
}

// SetLag makes it look as if the last batch had left a call that had waited for d.
func (s *Store) SetLag(d time.Duration) {
	n := s.topology.routes[0].Load()
	n.mu.Lock()
	defer n.mu.Unlock()
	n.lag = d
}

// DialPatiently connects as a node does for its decisions.
func DialPatiently(ctx context.Context, addr string, patience time.Duration) (net.Conn, error) {
	return new(endpoint).dialer(patience)(ctx, "tcp", addr)
}

// Sharded reports whether the store keeps each script call to one shard.
func (s *Store) Sharded() bool { return s.sharded() }

// SlotOf returns a shard's cluster slot.
func SlotOf(shard uint16) int { return slots()[shard] }

// AddrOf returns the address that a shard is routed to.
func (s *Store) AddrOf(shard uint16) string { return s.topology.routes[shard].Load().addr }

// ApplyTogether sends ops in one batch, in order, to a single Redis that is otherwise idle.
func (s *Store) ApplyTogether(ctx context.Context, ops ...*store.Op) ([]store.Result, []error) {
	n := s.topology.routes[0].Load()
	calls := make([]*call, len(ops))
	for i, op := range ops {
		calls[i] = s.newCall(ctx, op, 0)
		calls[i].start = s.now()
	}
	n.mu.Lock()
	n.queue = append(n.queue, calls...)
	idle := !n.sending
	n.sending = true
	n.mu.Unlock()
	if idle {
		n.wake <- struct{}{}
	}
	results, errs := make([]store.Result, len(ops)), make([]error, len(ops))
	for i, c := range calls {
		errs[i] = s.await(c)
		results[i] = c.result
	}
	return results, errs
}

var ErrUnreadable = errUnreadable

// DecodeEveryWay returns the levels, and the sizes of rows, that each decoder accepts value as.
func DecodeEveryWay(value string, charges []store.Charge, now time.Time) (levels []store.Level) {
	calls := make([]*call, len(charges))
	for i, c := range charges {
		if state, err := parseCounter(value, &c); err == nil {
			levels = append(levels, state.Level(&c, counter.Clocks{Store: now.UnixMicro(), Caller: now.UnixMicro()}))
		}
		calls[i] = &call{op: &store.Op{Charges: charges[:i+1]}}
	}
	readReply(value, calls)
	for _, c := range calls {
		levels = append(levels, c.result.Levels...)
	}
	if row, err := parseRow("", value); err == nil {
		levels = append(levels, store.Level{Used: max(row.Within, -row.Within, row.Past, -row.Past)})
	}
	return levels
}

// DescribeURL returns what a URL means.
func DescribeURL(url string) (string, error) {
	e, err := parseURL(url)
	if err != nil {
		return "", err
	}
	return fmt.Sprintf("mode=%d tls=%v %s%v master=%q db=%d %q:%q", e.mode, e.secure, e.network, e.addrs, e.master, e.db, e.user, e.secret()), nil
}
