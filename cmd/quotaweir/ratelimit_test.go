package main

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/quotaweir/quotaweir/server"
)

func TestRatelimitEnvironmentBecomesFlags(t *testing.T) {
	for environ, want := range map[string]string{
		"HOST=:: GRPC_HOST=:: PORT=1":                                                                    "--http=[::]:1 --grpc=[::]:8081",
		"GRPC_UDS=/run/rl.sock LOG_LEVEL=WARNING":                                                        "--grpc=unix:///run/rl.sock --log-level=warn",
		"RUNTIME_ROOT=/none RUNTIME_SUBDIRECTORY=rl":                                                     "--policy=/none/rl/config",
		"REDIS_SOCKET_TYPE=tcp REDIS_URL=redis:6379":                                                     "--redis=redis://redis:6379",
		"REDIS_URL=/run/r.sock REDIS_AUTH=p/w@d":                                                         "--redis=unix://:p%2Fw%40d@/run/r.sock",
		"REDIS_URL=redis://u:p@h:1/2 CACHE_KEY_PREFIX=a_":                                                "--redis=redis://u:p@h:1/2 --redis-prefix=a_qw:",
		"REDIS_TYPE=Cluster REDIS_URL=a:1,b:2":                                                           "--redis=redis+cluster://a:1,b:2",
		"REDIS_URL=h:1 REDIS_TLS=1 REDIS_TLS_CACERT=/ca":                                                 "--redis=rediss://h:1?ca_file=%2Fca",
		"REDIS_TYPE=sentinel REDIS_URL=m,a:1,b:2 REDIS_AUTH=u:p:q REDIS_SENTINEL_AUTH=s":                 "--redis=redis+sentinel://u:p%3Aq@a:1,b:2/m?sentinel_password=s&sentinel_username=",
		"GRPC_SERVER_USE_TLS=true GRPC_SERVER_TLS_CERT=c GRPC_SERVER_TLS_KEY=k GRPC_CLIENT_TLS_CACERT=a": "--tls-cert=c --tls-key=k --tls-client-ca=a",
	} {
		env := newRatelimitEnv(strings.Fields(environ))
		flags, _ := env.translate()
		for flag := range strings.FieldsSeq(want) {
			if !slices.Contains(flags, flag) || env.err != nil || len(env.ignored()) > 0 {
				t.Errorf("%s: want %s, got %q, ignoring %q, %v", environ, flag, flags, env.ignored(), env.err)
			}
		}
	}
}

func TestRatelimitEnvironmentYieldsToOurs(t *testing.T) {
	flags, tree := newRatelimitEnv(strings.Fields(
		"QUOTAWEIR_REDIS_FILE=f QUOTAWEIR_POLICY=p SHADOW_MODE=true LIMIT_RESPONSE_HEADERS_ENABLED=true LIMIT_RESET_HEADER=x-reset")).translate()
	if all := strings.Join(flags, " "); strings.Contains(all, "--redis") || strings.Contains(all, "--policy") {
		t.Errorf("got %s", all)
	}
	if want := (server.TreeOptions{Shadow: true, LimitHeader: "RateLimit-Limit", RemainingHeader: "RateLimit-Remaining", ResetHeader: "x-reset"}); tree != want {
		t.Errorf("got %+v", tree)
	}
}

func TestRatelimitNamesWhatItIgnores(t *testing.T) {
	env := newRatelimitEnv(strings.Fields(`USE_STATSD=false QUOTA_MODE=true REDIS_POOL_SIZE=1 REDIS_TLS_CACERT=unused DEBUG_PORT=1
		RUNTIME_IGNOREDOTFILES=false RUNTIME_WATCH_ROOT=false REDIS_PORT=tcp://x REDIS_SERVICE_HOST=x REDIS_PORT_6379_TCP=x PATH=/bin`))
	env.translate()
	if got, want := env.ignored(), strings.Fields("DEBUG_PORT QUOTA_MODE REDIS_POOL_SIZE REDIS_TLS_CACERT RUNTIME_IGNOREDOTFILES USE_STATSD"); !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestRatelimitRefusesWhatItCannotHonour(t *testing.T) {
	for environ, cause := range map[string]string{
		"CONFIG_TYPE=GRPC_XDS_SOTW": "xDS", "BACKEND_TYPE=memcache": "memcached", "GRPC_CLIENT_TLS_SAN=envoy": "GRPC_CLIENT_TLS_SAN",
		"GRPC_SERVER_USE_TLS=true": "GRPC_SERVER_TLS_CERT", "SHADOW_MODE=maybe": "true or false", "REDIS_TYPE=ring": "sentinel",
		"LIMIT_RESPONSE_HEADERS_ENABLED=1 LIMIT_LIMIT_HEADER=a:b": "name of a header",
	} {
		env := newRatelimitEnv(strings.Fields(environ))
		if env.translate(); env.err == nil || !strings.Contains(env.err.Error(), cause) {
			t.Errorf("%s: got %v", environ, env.err)
		}
	}
}

func TestRatelimitLoadsFilesOfAnyExtension(t *testing.T) {
	root := t.TempDir()
	for _, name := range []string{"config/a.yaml", "config/sub/b", "config/.hidden", "config/..data/b"} {
		path := filepath.Join(root, name)
		if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(path, nil, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	if got, want := newRatelimitEnv([]string{"RUNTIME_ROOT=" + root}).policyPaths(), []string{root + "/config", root + "/config/sub/b"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}
