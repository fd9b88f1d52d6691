package redis

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"

	"github.com/quotaweir/quotaweir/store"
)

// reach is what lies behind the URL, and so which keys one script can have.
// A store starts from what its URL says, and only ever moves down this list.
type reach int32

const (
	// reachAll is one server. A script can have any keys.
	reachAll reach = iota
	// reachProxied is one address that sends a script to the server of its first
	// key, and says nothing if the others are elsewhere: Envoy and twemproxy.
	reachProxied
	// reachSlotted is one address that refuses a script whose keys are in several slots.
	reachSlotted
	// reachCluster is Redis Cluster, whose nodes we reach ourselves.
	reachCluster
)

var reachNames = [...]string{
	reachProxied: "a proxy over several servers",
	reachSlotted: "one address over several slots",
	reachCluster: "a cluster",
}

// tagTrials is how many names of one shard must lead to one server. If names were
// dealt out singly, even a server with nine tenths of them would pass one time in 10^11.
const tagTrials = 256

// surveyTries is how often a survey writes its key before it gives up on a Redis that keeps losing it.
const surveyTries = 10

var (
	errScattered = errors.New("the proxy parts keys that share a {hash tag}, or changes their names, so limits cannot be exact: " +
		"set enable_hashtagging in Envoy, or hash_tag: \"{}\" in twemproxy, and remove no prefix")
	// errSharded is an op for one server that has met several. Nothing ran.
	errSharded = errors.New("the keys are not all on one server")
	errKeyLost = errors.New("lost a key that had just been written")
)

func (s *Store) reach() reach { return reach(s.reached.Load()) }

// sharded reports whether a script can have the keys of only one shard.
func (s *Store) sharded() bool { return s.reach() != reachAll }

func (s *Store) learn(found reach) {
	for was := s.reach(); was < found; was = s.reach() {
		if s.reached.CompareAndSwap(int32(was), int32(found)) {
			s.log.Info("Redis is sharded, so each script call is kept to one shard", "found", reachNames[found])
			s.topology.suspect()
		}
	}
}

// survey finds out by trying what lies behind a single address: no command
// tells it everywhere, and twemproxy hangs up on those that it does not know.
// It returns one shard of each server that it can tell apart.
func (n *node) survey(ctx context.Context) (servers []uint16, _ error) {
	left := make([]uint16, store.Shards)
	for i := range left {
		left[i] = uint16(i)
	}
	for len(left) > 0 {
		servers = append(servers, left[0])
		apart, err := n.apartFrom(ctx, left[0], left[1:])
		// A flush or an eviction that takes the key says nothing of the server, and is no outage.
		for tries := 1; errors.Is(err, errKeyLost) && tries < surveyTries; tries++ {
			apart, err = n.apartFrom(ctx, left[0], left[1:])
		}
		if err != nil {
			return nil, err
		}
		left = apart
	}
	n.servers.Store(&servers)
	return servers, nil
}

// apartFrom returns those of the other shards whose scripts do not see a key that it writes in shard.
func (n *node) apartFrom(ctx context.Context, shard uint16, others []uint16) (apart []uint16, _ error) {
	s := n.store
	key := s.probeKey(shard)
	if _, err := n.ask(ctx, n.admin, newInvocation(probeScript(), []string{key}, "keep")); err != nil {
		return nil, err
	}
	defer n.admin.Del(ctx, key) // or else it expires

	routes, name := make([]string, len(others)), probeName()
	for i, other := range others {
		routes[i] = s.ownKey(other, name)
	}
	seen, err := n.sees(ctx, routes, func(string) string { return key })
	if errors.Is(err, errSharded) {
		// Only a cluster sends us elsewhere for keys that do share a slot.
		seen = nil
		_, err = n.sees(ctx, routes, func(route string) string { return route })
	}
	if err != nil {
		return nil, err
	}
	for i := range seen {
		if !seen[i] {
			apart = append(apart, others[i])
		}
	}
	if len(apart) == 0 && !s.sharded() {
		return nil, nil
	}
	if err := n.checkTags(ctx, shard, key); err != nil {
		return nil, err
	}
	s.learn(reachProxied)
	return apart, nil
}

// checkTags requires that every name in key's shard leads to key.
func (n *node) checkTags(ctx context.Context, shard uint16, key string) error {
	routes := make([]string, tagTrials)
	for i := range routes {
		routes[i] = n.store.probeKey(shard)
	}
	seen, err := n.sees(ctx, routes, func(string) string { return key })
	if err != nil && !errors.Is(err, errSharded) {
		return err
	}
	// A key that was evicted meanwhile would look just the same.
	value, lost := n.ask(ctx, n.admin, newInvocation(getScript(), []string{key}))
	switch {
	case lost != nil:
		return lost
	case !slices.Equal(value, []string{"x"}):
		return fmt.Errorf("redis at %s %w", n.addr, errKeyLost)
	case err != nil || slices.Contains(seen, false):
		return n.store.endpoint.describe(n.addr, errScattered)
	}
	return nil
}

// sees reports, for each route, whether a script with that first key finds the key that sought names.
func (n *node) sees(ctx context.Context, routes []string, sought func(route string) string) ([]bool, error) {
	runs := make([]*invocation, len(routes))
	for i, route := range routes {
		runs[i] = newInvocation(seesScript(), []string{route, sought(route)})
	}
	// The first goes alone, to load the script and to find a refusal cheaply.
	seen := make([]bool, 0, len(runs))
	for _, turn := range [][]*invocation{runs[:min(1, len(runs))], runs[min(1, len(runs)):]} {
		invoke(ctx, n.admin, turn...)
		for _, v := range turn {
			reply, err := n.strings(v)
			if err != nil {
				return nil, err
			}
			seen = append(seen, slices.Equal(reply, []string{"1"}))
		}
	}
	return seen, nil
}

// probeKey returns a name in shard that nobody has used.
func (s *Store) probeKey(shard uint16) string { return s.ownKey(shard, probeName()) }

func probeName() string { return "probe:" + rand.Text() }

// sample returns a shard of each server behind n, and none if it has no shard.
func (n *node) sample() []uint16 {
	if servers := n.servers.Load(); servers != nil && n.store.reach() == reachProxied {
		return *servers
	}
	for shard := range n.store.topology.routes {
		if n.store.topology.routes[shard].Load() == n {
			return []uint16{uint16(shard)}
		}
	}
	return nil
}
