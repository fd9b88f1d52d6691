package redis

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/quotaweir/quotaweir/store"
)

const (
	// A primary that Sentinel has replaced takes writes, and loses them, until we ask.
	askSentinelEvery = 200 * time.Millisecond
	// A cluster redirects us, so asking only finds nodes that have left.
	askClusterEvery = 10 * time.Second
	askAtMostEvery  = 50 * time.Millisecond
)

// topology knows which node has each shard. We route by ourselves because
// go-redis's cluster client resends a script whose reply was lost.
type topology struct {
	store  *Store
	routes [store.Shards]atomic.Pointer[node]
	doubt  chan struct{}

	// These belong to whoever refreshes.
	seeds []*goredis.Client
	turn  int

	mu     sync.Mutex
	nodes  map[string]*node
	closed bool
}

type layout [store.Shards]string

func (t *topology) route(shard uint16) (*node, error) {
	if err := t.store.Misconfigured(); err != nil {
		return nil, err
	}
	if n := t.routes[shard].Load(); n != nil {
		return n, nil
	}
	t.suspect()
	return nil, fmt.Errorf("no Redis primary is known for shard %d: %s", shard, t.store.lastError())
}

// node returns the node at addr, or nil once the store is closed.
func (t *topology) node(addr string) *node {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.nodes[addr] == nil && !t.closed {
		t.nodes[addr] = t.store.newNode(addr)
	}
	return t.nodes[addr]
}

func (t *topology) all() []*node {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.Collect(maps.Values(t.nodes))
}

// follow returns the node for another try after r.
func (t *topology) follow(r *retry, shard uint16) (*node, error) {
	if t.store.ctx.Err() != nil {
		return nil, errClosed
	}
	if r.to == "" {
		time.Sleep(retryAfter)
		return t.route(shard)
	}
	n := t.node(r.to)
	if n == nil {
		return nil, errClosed
	}
	if !r.asking {
		t.routes[shard].Store(n)
		t.suspect()
	}
	return n, nil
}

// suspect asks for a refresh soon.
func (t *topology) suspect() {
	select {
	case t.doubt <- struct{}{}:
	default:
	}
}

func (t *topology) watch(ctx context.Context) {
	every := askClusterEvery
	if t.store.endpoint.mode == modeSentinel {
		every = askSentinelEvery
	}
	ticker := time.NewTicker(every)
	defer ticker.Stop()
	for sleep(ctx, askAtMostEvery) == nil {
		select {
		case <-ctx.Done():
		case <-ticker.C:
		case <-t.doubt:
		}
		t.refresh(ctx)
	}
	for _, seed := range t.seeds {
		_ = seed.Close()
	}
}

// refresh adopts the current layout, and greets the nodes that are new in it.
func (t *topology) refresh(ctx context.Context) {
	addrs, err := t.discover(ctx)
	if t.store.judge("", false, err); err != nil {
		if ctx.Err() == nil {
			t.store.report(err)
			t.suspect()
		}
		return
	}
	used := map[string]*node{"": nil}
	for shard, addr := range addrs {
		if _, ok := used[addr]; !ok {
			used[addr] = t.node(addr)
		}
		t.routes[shard].Store(used[addr])
	}
	t.mu.Lock()
	for addr, n := range t.nodes {
		if used[addr] == nil {
			delete(t.nodes, addr)
			n.retire()
		}
	}
	t.mu.Unlock()

	var greetings sync.WaitGroup
	for _, n := range used {
		if n != nil && !n.proven.Load() && n.breaker.err() == nil {
			greetings.Go(func() { n.greet(ctx) })
		}
	}
	greetings.Wait()
}

func (t *topology) discover(ctx context.Context) (*layout, error) {
	e := t.store.endpoint
	cluster := t.store.reach() == reachCluster
	if e.mode == modeSingle && !cluster {
		return whole(e.addrs[0]), nil
	}
	var sources []*goredis.Client
	troubled := false
	for _, n := range t.all() {
		if n.breaker.failures.Load() > 0 || n.breaker.err() != nil {
			troubled = true
		} else if cluster {
			sources = append(sources, n.admin)
		}
	}
	if troubled {
		t.turn++ // The seed that we have been asking may be the one that is cut off.
	}
	first := t.turn % len(t.seeds)
	sources = slices.Concat(sources, t.seeds[first:], t.seeds[:first])

	var errs []error
	for _, source := range sources {
		addrs, err := t.ask(ctx, source)
		if err == nil {
			t.turn = max(slices.Index(t.seeds, source), 0)
			return addrs, nil
		}
		addr := source.Options().Addr
		errs = append(errs, t.store.explain(ctx, addr, e.describe(addr, err)))
	}
	return nil, errors.Join(errs...)
}

func (t *topology) ask(ctx context.Context, source *goredis.Client) (*layout, error) {
	ctx, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	if e := t.store.endpoint; e.mode == modeSentinel {
		addr, err := source.Do(ctx, "sentinel", "get-master-addr-by-name", e.master).StringSlice()
		if errors.Is(err, goredis.Nil) || err == nil && len(addr) != 2 {
			return nil, &settingError{fmt.Errorf("this Sentinel has no master named %q", e.master)}
		}
		if err != nil {
			return nil, err
		}
		return whole(net.JoinHostPort(addr[0], addr[1])), nil
	}

	ranges, err := source.ClusterSlots(ctx).Result() //nolint:staticcheck // It names each slot's primary and port directly, with or without TLS.
	if err != nil {
		return nil, err
	}
	if len(ranges) == 0 {
		return nil, errors.New("the cluster has no slots assigned")
	}
	addrs := new(layout)
	for _, r := range ranges {
		if len(r.Nodes) == 0 {
			continue
		}
		addr := announced(r.Nodes[0].Addr, source.Options().Addr)
		for shard, slot := range slots() {
			if r.Start <= slot && slot <= r.End {
				addrs[shard] = addr
			}
		}
	}
	return addrs, nil
}

func (t *topology) close() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.closed = true
	for _, n := range t.nodes {
		n.retire()
	}
}

func whole(addr string) *layout {
	addrs := new(layout)
	for shard := range addrs {
		addrs[shard] = addr
	}
	return addrs
}

// slots gives each shard's cluster slot: the CRC-16 (XMODEM) of its hash tag.
var slots = sync.OnceValue(func() *[store.Shards]int {
	var all [store.Shards]int
	for shard := range all {
		var crc uint16
		for _, b := range fmt.Appendf(nil, "%03x", shard) {
			crc ^= uint16(b) << 8
			for range 8 {
				crc = crc<<1 ^ 0x1021*(crc>>15)
			}
		}
		all[shard] = int(crc % 16384)
	}
	return &all
})
