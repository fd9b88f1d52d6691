package testenv

import (
	"fmt"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/quotaweir/quotaweir/internal/testbed/launch"
)

const envoyRedisProxy = `
static_resources:
  listeners:
    - address: {socket_address: {address: 127.0.0.1, port_value: 10000}}
      filter_chains:
        - filters:
            - name: envoy.filters.network.redis_proxy
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.redis_proxy.v3.RedisProxy
                stat_prefix: redis
                settings: {op_timeout: 60s, enable_hashtagging: %t}
                prefix_routes: {catch_all_route: {cluster: redis}}
  clusters:
    - name: redis
      connect_timeout: 60s
      lb_policy: MAGLEV
      load_assignment:
        cluster_name: redis
        endpoints:
          - lb_endpoints:
`

// StartEnvoyRedisProxy spreads keys over the servers with Envoy's Redis proxy, and returns its URL.
func StartEnvoyRedisProxy(t testing.TB, version string, hashTags bool, servers ...*Redis) string {
	t.Helper()
	config, ports := fmt.Sprintf(envoyRedisProxy, hashTags), map[int]int{}
	for i, r := range servers {
		config += fmt.Sprintf("              - endpoint: {address: {socket_address: {address: 127.0.0.1, port_value: %d}}}\n", i+1)
		ports[i+1] = r.Port
	}
	return "redis://" + StartEnvoy(t, version, config, ports).Addr(launch.ListenPort)
}

// StartTwemproxy is [StartEnvoyRedisProxy] with twemproxy.
func StartTwemproxy(t testing.TB, hashTags bool, servers ...*Redis) string {
	t.Helper()
	addr := launch.Addr(FreePort(t))
	lines := []string{"pool:", "listen: " + addr, "redis: true", "hash: murmur", "distribution: ketama"}
	if hashTags {
		lines = append(lines, `hash_tag: "{}"`)
	}
	lines = append(lines, "servers:")
	for _, r := range servers {
		lines = append(lines, "  - "+r.Addr+":1")
	}
	file := Write(t, "nutcracker.yml", strings.Join(lines, "\n  ")+"\n")
	p := Start(t, Need(t, "nutcracker"), nil, "--conf-file", file, "--output", filepath.Join(filepath.Dir(file), "log"),
		"--mbuf-size", "131072", // No key may be longer, and storetest has a very long one.
		"--stats-addr", "127.0.0.1", "--stats-port", strconv.Itoa(FreePort(t)))
	if err := p.Await(launch.Listens(addr)); err != nil {
		t.Fatal(err)
	}
	return "redis://" + addr
}
