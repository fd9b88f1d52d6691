package serve_test

import (
	"encoding/json"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	pb "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/internal/testbed/launch"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

const onceEach = `
domain: bench
on_store_error: allow
limits:
  - {name: user, key: [user], quota: 1, per: 3650d}
`

func TestOurOwnOverloadAdmitsNothingPastTheQuota(t *testing.T) {
	load, err := launch.Build("./bench/rlsload")
	if err != nil {
		t.Fatal(err)
	}
	file := testenv.Write(t, "p.yaml", onceEach)
	q := testenv.StartQuotaweir(t, "--policy", file, "--redis", testenv.StartRedis(t).URL(), "--store-timeout", "100ms")
	out, err := exec.Command(load, "-addr", q.GRPC, "-inflight", "5000", "-conns", "16", "-keys", "10000", "-d", "3s").Output()
	var got struct {
		OK        int `json:"ok"`
		OverLimit int `json:"over_limit"`
	}
	if err != nil || json.Unmarshal(out, &got) != nil || got.OK == 0 || got.OK > 10_000 || got.OverLimit == 0 {
		t.Errorf("rlsload gave %s, %v; want at most 10,000 admitted, and denials", out, err)
	}
	if logs := q.Logs(); strings.Contains(logs, "Redis failed") {
		t.Errorf("Redis was taken to be down:\n%s", logs)
	}
}

func TestAWrongPasswordStallsTheRollout(t *testing.T) {
	redis, password := testenv.StartRedis(t, "--requirepass", "right"), testenv.Write(t, "password", "wrong")
	q := &testenv.Quotaweir{GRPC: launch.Addr(testenv.FreePort(t)), HTTP: launch.Addr(testenv.FreePort(t))}
	q.URL = "http://" + q.HTTP
	q.Process = testenv.Start(t, testenv.Binary(t), nil, "serve", "--grpc", q.GRPC, "--http", q.HTTP,
		"--policy", testenv.Write(t, "p.yaml", onceEach), "--redis", redis.URL(), "--redis-password-file", password)
	if err := q.Await(launch.Answers(q.URL + "/healthz")); err != nil {
		t.Fatal(err)
	}
	if code, body := call(t, q, "GET /readyz", ""); code != http.StatusServiceUnavailable || !strings.Contains(body, "WRONGPASS") {
		t.Errorf("/readyz gave %d %s", code, body)
	}
	// The Go client may fail open on UNAVAILABLE.
	for _, attributes := range []map[string]string{{"user": "ann"}, {"no limit": "applies"}} {
		_, err := pb.NewQuotaServiceClient(connect(t, q)).CheckQuota(t.Context(), &pb.CheckQuotaRequest{Attributes: attributes})
		if status.Code(err) != codes.Internal || !strings.Contains(err.Error(), "WRONGPASS") {
			t.Errorf("a check gave %v", err)
		}
	}

	if err := os.WriteFile(password, []byte("right"), 0o600); err != nil {
		t.Fatal(err)
	}
	testenv.Eventually(t, "the replica to be ready", launch.Answers(q.URL+"/readyz"))
	redis.Stop()
	if got := fields(t, q, "POST /v1/check", `{"attributes": {"user": "ann"}}`, "degraded"); got != "true" {
		t.Errorf("in an outage, degraded is %q", got)
	}
	if code, body := call(t, q, "GET /readyz", ""); code != http.StatusOK {
		t.Errorf("in an outage, /readyz gave %d %s", code, body)
	}
}
