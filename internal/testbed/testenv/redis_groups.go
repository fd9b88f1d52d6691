package testenv

import (
	"fmt"
	"strings"
	"testing"
)

// RedisCluster is a cluster whose primaries share the slots evenly. It serves
// the other slots while some have no primary.
type RedisCluster struct {
	Primaries []*Redis

	t    testing.TB
	args []string
}

// StartRedisCluster starts a cluster with no replicas, and waits until it is whole.
func StartRedisCluster(t testing.TB, primaries int, args ...string) *RedisCluster {
	t.Helper()
	c := &RedisCluster{t: t, args: args}
	for i := range primaries {
		r := c.startNode()
		r.Do("cluster", "set-config-epoch", i+1)
		r.Do("cluster", "addslotsrange", i*16384/primaries, (i+1)*16384/primaries-1)
		c.introduce(r)
		c.Primaries = append(c.Primaries, r)
	}
	for _, r := range c.Primaries {
		Eventually(t, "the cluster to form", func() bool {
			info := r.Do("cluster", "info")
			return strings.Contains(info, "cluster_state:ok") && strings.Contains(info, "cluster_slots_ok:16384")
		})
	}
	return c
}

func (c *RedisCluster) startNode() *Redis {
	const conf = "cluster-enabled yes\ncluster-port BUS_PORT\ncluster-require-full-coverage no\ncluster-replica-validity-factor 0\n"
	return startRedis(c.t, debianRedis, conf, nil, c.args)
}

func (c *RedisCluster) introduce(r *Redis) {
	bus := r.client.ConfigGet(c.t.Context(), "cluster-port").Val()["cluster-port"]
	for _, other := range c.Primaries {
		other.Do("cluster", "meet", "127.0.0.1", r.Port, bus)
	}
}

// AddReplica starts a replica of primary, and waits until it has its data and every primary knows it.
func (c *RedisCluster) AddReplica(primary *Redis) *Redis {
	c.t.Helper()
	r := c.startNode()
	c.introduce(r)
	id := primary.Do("cluster", "myid")
	Eventually(c.t, "the replica to join", func() bool { return r.client.ClusterReplicate(c.t.Context(), id).Err() == nil })
	r.awaitPrimary()
	for _, p := range c.Primaries {
		Eventually(c.t, "the primaries to know the replica", func() bool { return strings.Contains(p.Do("cluster", "nodes"), "slave "+id) })
	}
	return r
}

// URL returns the cluster's redis+cluster:// URL.
func (c *RedisCluster) URL() string {
	addrs := make([]string, len(c.Primaries))
	for i, r := range c.Primaries {
		addrs[i] = r.Addr
	}
	return "redis+cluster://" + strings.Join(addrs, ",")
}

// Follow makes r a replica of primary, and waits until it has its data.
func (r *Redis) Follow(primary *Redis) {
	r.t.Helper()
	r.Do("replicaof", "127.0.0.1", primary.Port)
	r.awaitPrimary()
}

func (r *Redis) awaitPrimary() {
	r.t.Helper()
	Eventually(r.t, "the replica to catch up", func() bool { return strings.Contains(r.Do("info", "replication"), "master_link_status:up") })
}

// RedisSentinel is a primary, its replica, and one Sentinel that watches them as "main".
type RedisSentinel struct {
	Primary, Replica, Sentinel *Redis
}

// StartRedisSentinel starts the three, and waits until the Sentinel knows the replica.
func StartRedisSentinel(t testing.TB) *RedisSentinel {
	t.Helper()
	s := &RedisSentinel{Primary: StartRedis(t), Replica: StartRedis(t)}
	s.Replica.Follow(s.Primary)
	conf := fmt.Sprintf("sentinel monitor main 127.0.0.1 %d 1\nsentinel failover-timeout main 3000\n", s.Primary.Port)
	s.Sentinel = startRedis(t, debianRedis, conf, nil, []string{"--sentinel"})
	Eventually(t, "the Sentinel to find the replica", func() bool {
		return strings.Contains(s.Sentinel.Do("sentinel", "replicas", "main"), "master-link-status ok")
	})
	return s
}

// URL returns the group's redis+sentinel:// URL.
func (s *RedisSentinel) URL() string { return "redis+sentinel://" + s.Sentinel.Addr + "/main" }
