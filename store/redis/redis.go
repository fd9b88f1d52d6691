// Package redis is a [store.Store] on Redis 6.2 or later, or Valkey: one server,
// Sentinel, Cluster, or one address over several shards.
//
// Ops that arrive while a script call is in flight go together in the next, so
// a lone op waits for nothing and many share one round trip. Nothing is sent
// again once it may have run. docs/redis.md has the URLs, the stored format and
// what each fault can lose.
package redis

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/quotaweir/quotaweir/store"
)

const (
	// DefaultTimeout is the timeout of a store whose [Options] name none.
	DefaultTimeout = 100 * time.Millisecond

	defaultPrefix = "qw:"
)

// Options configure a store. Only URL is required.
type Options struct {
	// URL is one of these, with rediss in place of redis for TLS:
	//
	//	redis://[user:password@]host[:port][/db]
	//	redis+cluster://[user:password@]host[:port],host[:port]
	//	redis+sentinel://[user:password@]host[:port],host[:port]/master[/db]
	//	unix://[user:password@]/path
	//
	// Its parameters are db, prefix, ca_file, cert_file, key_file, server_name,
	// sentinel_username and sentinel_password.
	URL string
	// Timeout is how long Redis has to answer a round trip. Time in our own queue
	// does not count: too much of that gives [store.ErrOverloaded]. Scans, tables and
	// draining have five seconds a step, or Timeout if that is longer. 0 means [DefaultTimeout].
	Timeout time.Duration
	// Prefix starts every key, and may hold no brace. It replaces the URL's.
	// With neither, it is "qw:".
	Prefix string
	// TLS turns TLS on whatever the scheme. The URL's parameters add to it.
	TLS *tls.Config
	// Password replaces the URL's, and is called for each new connection.
	Password func() string
	// Clock replaces Redis's clock, for tests. Keys then stay in Redis a day longer.
	Clock func() time.Time
	// Logger gets at most a few lines every ten seconds. Nil means [slog.Default].
	Logger *slog.Logger
}

// Store keeps counters in Redis.
type Store struct {
	endpoint *endpoint
	topology *topology
	prefix   string
	timeout  time.Duration
	clock    func() time.Time
	opened   time.Time
	log      *slog.Logger
	stats    stats

	reached   atomic.Int32 // a reach
	settings  settings
	inspector inspector

	ctx     context.Context // ends with Close
	cancel  context.CancelFunc
	workers sync.WaitGroup
}

var _ store.Store = (*Store)(nil)

// Open connects to Redis, and fails only on bad options. If Redis cannot be
// reached within a few seconds, it logs why and keeps trying in the background.
// If Redis refuses these settings, [Store.Misconfigured] says so.
func Open(o Options) (*Store, error) {
	e, err := parseURL(o.URL)
	if err == nil {
		err = e.setTLS(o.TLS)
	}
	if err != nil {
		return nil, fmt.Errorf("the Redis URL is not valid: %w", err)
	}
	if o.Password != nil {
		e.password = o.Password
	}
	s := &Store{
		endpoint:  e,
		prefix:    cmp.Or(o.Prefix, e.query.Get("prefix"), defaultPrefix),
		timeout:   cmp.Or(o.Timeout, DefaultTimeout),
		clock:     o.Clock,
		opened:    time.Now(),
		log:       cmp.Or(o.Logger, slog.Default()),
		settings:  settings{faults: map[string]error{}},
		inspector: inspector{servers: map[uint16]sighting{}},
	}
	if strings.ContainsAny(s.prefix, "{}") {
		return nil, errors.New("the Redis key prefix may not hold { or }")
	}
	if s.timeout < 0 {
		return nil, fmt.Errorf("the store timeout %v is negative", s.timeout)
	}

	s.ctx, s.cancel = context.WithCancel(context.Background())
	t := &topology{store: s, nodes: map[string]*node{}, doubt: make(chan struct{}, 1)}
	s.topology = t
	if e.mode == modeCluster {
		s.reached.Store(int32(reachCluster))
	}
	for _, addr := range e.addrs {
		t.seeds = append(t.seeds, e.seed(addr))
	}
	if t.refresh(s.ctx); e.mode == modeSingle && s.reach() == reachCluster {
		t.refresh(s.ctx) // The first has found that there are more nodes.
	}
	s.workers.Go(func() { t.watch(s.ctx) })
	return s, nil
}

// Close answers the ops that are queued, refuses later ones, and disconnects.
func (s *Store) Close() error {
	s.cancel()
	s.topology.close()
	s.workers.Wait()
	return nil
}

// now is the monotonic time since Open.
func (s *Store) now() time.Duration { return time.Since(s.opened) }

// home returns the shard that stands for all that one script call can reach
// along with shard: itself if Redis is sharded, or else 0. Each home has a backlog.
func (s *Store) home(shard uint16) uint16 {
	if s.sharded() {
		return shard
	}
	return 0
}
