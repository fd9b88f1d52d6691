package redis

import (
	"context"
	"crypto/rand"
	"strconv"
	"sync"
	"time"

	"github.com/quotaweir/quotaweir/store"
)

const (
	inspectEvery = time.Second
	markerName   = "marker"
	markerLife   = 24 * time.Hour
	renewMarker  = time.Hour
)

// inspector notices what Redis does in silence, and what refills quotas: evicting
// keys, and losing them all. For the second, replicas share a marker with a random
// value on each server. Whoever finds it gone writes another, so all see a change.
type inspector struct {
	mu sync.Mutex
	// servers are known by a shard, so that a new primary is held to the marker of the old.
	servers         map[uint16]sighting
	evicted, losses uint64
	warned          time.Time // of evictions
	turn            int
}

// sighting is how a server was last found.
type sighting struct {
	at, renewed time.Time
	marker      string
	blind       bool // it refuses INFO
	runID       string
	evicted     uint64
}

// inspect looks at each server behind n, and reports whether one has lost its data.
func (n *node) inspect(ctx context.Context) (lost bool) {
	n.inspecting.Lock()
	defer n.inspecting.Unlock()
	ctx, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	s, in := n.store, &n.store.inspector
	for _, shard := range n.sample() {
		in.mu.Lock()
		last := in.servers[shard]
		in.turn++
		route := uint16(in.turn * 389 % store.Shards) // far from the last, and in time every shard
		in.mu.Unlock()

		keys := []string{s.ownKey(shard, markerName)}
		if s.endpoint.mode == modeSingle && !s.sharded() {
			// If the address comes to stand for several servers, this soon misses the marker.
			keys = []string{s.ownKey(route, markerName), keys[0]}
		}
		now := sighting{at: time.Now(), renewed: last.renewed}
		renew := now.at.Sub(last.renewed) > renewMarker
		reply, err := n.ask(ctx, n.admin, newInvocation(inspectScript(), keys, rand.Text(), renew, !last.blind))
		if err != nil || len(reply) != 4 {
			continue // Decisions and the polling of tables tell of an outage.
		}
		if renew {
			now.renewed = now.at
		}
		now.marker, now.runID, now.blind = reply[0], reply[1], reply[2] == ""
		now.evicted, _ = strconv.ParseUint(reply[2], 10, 64) // 0 when blind
		lost = n.compare(shard, last, now, reply[3]) || lost
	}
	return lost
}

// compare keeps a sighting, and warns of what has changed since the last.
func (n *node) compare(shard uint16, last, now sighting, policy string) (lost bool) {
	in, log := &n.store.inspector, n.store.log.With("redis", n.addr)
	in.mu.Lock()
	defer in.mu.Unlock()
	in.servers[shard] = now

	couldExpire := now.at.Sub(last.at) > markerLife-renewMarker
	if lost = !couldExpire && now.marker != last.marker; lost {
		in.losses++
		log.Warn("the store lost its data: quotas have refilled, and custom sizes may have to be set again")
	}
	switch first := last.at.IsZero() || now.runID != last.runID; {
	case first && now.blind:
		log.Warn("Redis refuses INFO, so evictions cannot be seen here: see that maxmemory-policy is noeviction")
	case first && policy != "" && policy != "noeviction":
		log.Warn("Redis can evict counters when it is full, which refills their quotas: set maxmemory-policy to noeviction",
			"maxmemory-policy", policy)
	case !first && now.evicted > last.evicted:
		if in.evicted += now.evicted - last.evicted; now.at.Sub(in.warned) >= logEvery {
			in.warned = now.at
			log.Warn("Redis is evicting keys, which refills quotas: give it more memory, and set maxmemory-policy to noeviction",
				"evicted_keys", in.evicted)
		}
	}
	return lost
}
