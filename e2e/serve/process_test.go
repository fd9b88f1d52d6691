package serve_test

import (
	"net/http"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/tidwall/gjson"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"

	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

const annCheck = `{"attributes": {"user": "ann"}}`

func TestRedisDownAtStart(t *testing.T) {
	redis := testenv.StartRedis(t)
	redis.Stop()
	q := testenv.StartQuotaweir(t, "--policy", testenv.Write(t, "p.yaml", exactPolicy), "--admin-token", "root",
		"--redis", "redis://default:hunter2@"+redis.Addr)
	for range 200 {
		if got := fields(t, q, "POST /v1/check", annCheck, "[decision,degraded]"); got != `["DECISION_ALLOW",true]` {
			t.Fatal(got)
		}
	}
	fields(t, q, "GET /healthz", "", "")
	fields(t, q, "GET /readyz", "", "")
	if got := fields(t, q, "GET /v1/admin/overview", "", "[store.kind,store.healthy,decisions.degraded]"); got != `["redis",false,"200"]` {
		t.Errorf("the overview has %s", got)
	}
	if logs := q.Logs(); strings.Count(logs, "\n") > 30 || strings.Contains(logs, "hunter2") {
		t.Errorf("the log is flooded, or has the password:\n%s", logs)
	}
	for line := range strings.Lines(q.Logs()) {
		if !gjson.Valid(line) {
			t.Errorf("a line of the log is not JSON: %s", line)
		}
	}

	redis.Start()
	testenv.Eventually(t, "counting to begin", func() bool { return fields(t, q, "POST /v1/check", annCheck, "degraded") == "false" })
	if got := fields(t, q, "GET /v1/admin/overview", "", "store.healthy"); got != "true" {
		t.Errorf("healthy is %s", got)
	}
}

func TestReloadNeedsASaltForPrivateAttributes(t *testing.T) {
	redis, file := testenv.StartRedis(t), testenv.Write(t, "p.yaml", exactPolicy)
	q := testenv.StartQuotaweir(t, "--policy", file, "--redis", redis.URL(), "--admin-token", "root")
	if err := os.Rename(testenv.Write(t, "new", exactPolicy+"private: [user]\n"), file); err != nil {
		t.Fatal(err)
	}
	testenv.Eventually(t, "the reload to be refused", func() bool {
		return strings.Contains(fields(t, q, "GET /v1/admin/overview", "", "reload_error"), "--key-salt")
	})

	for _, want := range []string{"1", "2"} {
		salted := testenv.StartQuotaweir(t, "--policy", file, "--redis", redis.URL(), "--key-salt-file", testenv.Write(t, "salt", "pepper\n"))
		if got := fields(t, salted, "POST /v1/check", `{"attributes": {"user": "ann@example.com"}}`, "limits.0.used"); got != want {
			t.Errorf("replicas with one salt count apart: used is %s, want %s", got, want)
		}
	}
	if keys := redis.Do("KEYS", "*"); strings.Contains(keys, "example.com") {
		t.Errorf("Redis holds %q", keys)
	}
}

func TestSignals(t *testing.T) {
	file := testenv.Write(t, "p.yaml", exactPolicy)
	if err := testenv.StartQuotaweir(t, "--policy", file).Stop(); err != nil {
		t.Errorf("after SIGTERM: %v", err)
	}

	q := testenv.StartQuotaweir(t, "--policy", file, "--drain", "1h")
	if err := q.Signal(syscall.SIGTERM); err != nil {
		t.Fatal(err)
	}
	testenv.Eventually(t, "the drain", func() bool { return strings.Contains(q.Logs(), "draining") })
	if status, _ := call(t, q, "GET /readyz", ""); status != http.StatusServiceUnavailable {
		t.Errorf("/readyz gave %d", status)
	}
	fields(t, q, "GET /healthz", "", "")
	health, err := healthpb.NewHealthClient(connect(t, q)).Check(t.Context(), &healthpb.HealthCheckRequest{})
	if health.GetStatus() != healthpb.HealthCheckResponse_NOT_SERVING {
		t.Errorf("gRPC health gave %v, %v", health, err)
	}
	if got := fields(t, q, "POST /v1/check", annCheck, "decision"); got != "DECISION_ALLOW" {
		t.Errorf("during the drain: %s", got)
	}
	testenv.Eventually(t, "a second signal to end it", func() bool { return q.Signal(syscall.SIGINT) != nil })
}

func TestLedgerRoutesSayWhatToSet(t *testing.T) {
	q := testenv.StartQuotaweir(t, "--policy", testenv.Write(t, "p.yaml", exactPolicy), "--admin-token", "root")
	if status, body := call(t, q, "GET /v1/tenants", ""); status == http.StatusOK || !strings.Contains(body, "--postgres") {
		t.Errorf("got %d %s", status, body)
	}
}
