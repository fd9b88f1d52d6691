package e2e

import (
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/health/grpc_health_v1"

	"github.com/quotaweir/quotaweir/internal/testbed/launch"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

func treeConfig(perDay int) string {
	return `domain: meter
descriptors:
  - key: path
    value: /limited
    rate_limit: {unit: day, requests_per_unit: ` + strconv.Itoa(perDay) + `}
`
}

func rigDial(t testing.TB, addr string) *grpc.ClientConn {
	t.Helper()
	conn, err := grpc.NewClient(addr, grpc.WithTransportCredentials(insecure.NewCredentials()))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	return conn
}

// The environment is that of Istio's sample, but on loopback.
func TestRunAsRatelimit(t *testing.T) {
	t.Parallel()
	root, redis := t.TempDir(), testenv.StartRedis(t)
	program, config := filepath.Join(root, "ratelimit"), filepath.Join(root, "data", "ratelimit", "config", "config.yaml")
	for _, err := range []error{
		os.Symlink(testenv.Binary(t), program),
		os.MkdirAll(filepath.Dir(config), 0o700),
		os.WriteFile(config, []byte(treeConfig(2)), 0o600),
	} {
		if err != nil {
			t.Fatal(err)
		}
	}
	httpPort, grpcPort := testenv.FreePort(t), testenv.FreePort(t)
	p := testenv.Start(t, program, []string{
		"LOG_LEVEL=debug", "REDIS_SOCKET_TYPE=tcp", "REDIS_URL=" + redis.Addr, "USE_STATSD=false",
		"RUNTIME_ROOT=" + filepath.Join(root, "data"), "RUNTIME_SUBDIRECTORY=ratelimit", "RUNTIME_WATCH_ROOT=false", "RUNTIME_IGNOREDOTFILES=true",
		"HOST=127.0.0.1", "GRPC_HOST=127.0.0.1", "PORT=" + strconv.Itoa(httpPort), "GRPC_PORT=" + strconv.Itoa(grpcPort),
		"LIMIT_RESPONSE_HEADERS_ENABLED=true", "LIMIT_REMAINING_HEADER=x-left", "QUOTAWEIR_STORE_TIMEOUT=10s",
	})
	url := "http://" + launch.Addr(httpPort)
	if err := p.Await(launch.Answers(url + "/healthcheck")); err != nil {
		t.Fatal(err)
	}
	if logs := p.Logs(); !strings.Contains(logs, `"variable":"USE_STATSD"`) || strings.Contains(logs, `"variable":"RUNTIME`) {
		t.Errorf("the wrong variables are named as ignored:\n%s", logs)
	}
	health, err := grpc_health_v1.NewHealthClient(rigDial(t, launch.Addr(grpcPort))).Check(t.Context(), &grpc_health_v1.HealthCheckRequest{Service: "ratelimit"})
	if health.GetStatus() != grpc_health_v1.HealthCheckResponse_SERVING || rigCall(t, "GET", url+"/healthcheck", "").body != "OK" {
		t.Errorf("health: %v, %v", health, err)
	}

	envoyConfig := strings.ReplaceAll(testenv.Read(t, "examples/meter/envoy-rls.yaml"), "timeout: 1s", "timeout: 65s")
	envoy := testenv.StartEnvoy(t, testenv.Envoy136, envoyConfig, map[int]int{launch.QuotaweirPort: grpcPort, launch.BackendPort: testenv.StartBackend(t, nil)})
	testenv.AwayFromTheHour(t)
	const request = `{"domain": "meter", "descriptors": [{"entries": [{"key": "path", "value": "/limited"}]}]}`
	rigCall(t, "GET", envoy.URL+"/limited", "").want(t, 200, "ratelimit-limit: 2", "x-left: 1", "x-quota-limit: ")
	rigCall(t, "POST", url+"/json", request).want(t, 200, "content-type: application/json")
	rigCall(t, "GET", envoy.URL+"/limited", "").want(t, 429, "x-left: 0")
	rigCall(t, "POST", url+"/json", request).want(t, 429)
	rigCall(t, "POST", url+"/json", "{").want(t, 400)
	rigCall(t, "GET", envoy.URL+"/other", "").want(t, 200, "x-left: ")

	// A larger limit applies to the same counter, to which the denials added nothing.
	if err := os.WriteFile(config, []byte(treeConfig(10)), 0o600); err != nil {
		t.Fatal(err)
	}
	var got answer
	testenv.Eventually(t, "the reload", func() bool {
		got = rigCall(t, "GET", envoy.URL+"/limited", "")
		return got.status == 200
	})
	got.want(t, 200, "x-left: 7")
}
