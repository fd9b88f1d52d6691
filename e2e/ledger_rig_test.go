package e2e

import (
	"bytes"
	"context"
	"io"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/tidwall/gjson"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	quotaweirv1 "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

const ledgerAdmin = "an-admin-token-for-the-ledger"

// ledgerSite is a Redis, a PostgreSQL database and a ledger, to which a test adds sidecars.
type ledgerSite struct {
	t                testing.TB
	policy, postgres string
	redis            *testenv.Redis
	ledger           *testenv.Quotaweir
}

func newLedgerSite(t testing.TB, policy, postgres string) *ledgerSite {
	t.Helper()
	s := &ledgerSite{t: t, policy: testenv.Write(t, "policy.yaml", policy), postgres: postgres, redis: testenv.StartRedis(t)}
	s.ledger = s.startLedger()
	return s
}

func (s *ledgerSite) startLedger() *testenv.Quotaweir {
	s.t.Helper()
	return testenv.StartQuotaweir(s.t, "--policy", s.policy, "--redis", s.redis.URL(), "--postgres", s.postgres, "--admin-token", ledgerAdmin)
}

// startSidecar starts a server that knows only Redis.
func (s *ledgerSite) startSidecar() *testenv.Quotaweir {
	s.t.Helper()
	return testenv.StartQuotaweir(s.t, "--policy", s.policy, "--redis", s.redis.URL())
}

// try calls a route of the ledger such as "GET /v1/orgs".
func (s *ledgerSite) try(route, body string) (int, gjson.Result) {
	s.t.Helper()
	method, path, _ := strings.Cut(route, " ")
	request, err := http.NewRequestWithContext(s.t.Context(), method, s.ledger.URL+path, strings.NewReader(body))
	if err != nil {
		s.t.Fatal(err)
	}
	request.Header.Set("Authorization", "Bearer "+ledgerAdmin)
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		s.t.Fatal(err)
	}
	defer response.Body.Close()
	data, _ := io.ReadAll(response.Body)
	return response.StatusCode, gjson.ParseBytes(data)
}

func (s *ledgerSite) call(route, body string) gjson.Result {
	s.t.Helper()
	status, result := s.try(route, body)
	if status != http.StatusOK {
		s.t.Fatalf("%s: %d %s", route, status, result.Raw)
	}
	return result
}

// await waits until a route's answer has the JSON at a gjson path.
func (s *ledgerSite) await(route, path, want string) {
	s.t.Helper()
	last := ""
	testenv.Eventually(s.t, route+" to have "+want, func() bool {
		if _, result := s.try(route, ""); result.Get(path).Raw != last {
			last = result.Get(path).Raw
			s.t.Logf("%s: %s", route, last)
		}
		return last == want
	})
}

// command runs quotaweir against the ledger, and returns its output with single spaces.
func (s *ledgerSite) command(line string) (string, error) {
	cmd := exec.CommandContext(s.t.Context(), testenv.Binary(s.t), strings.Fields(line)...)
	cmd.Env = append(os.Environ(), "QUOTAWEIR_SERVER="+s.ledger.GRPC, "QUOTAWEIR_ADMIN_TOKEN="+ledgerAdmin)
	out, err := cmd.CombinedOutput()
	return string(bytes.Join(bytes.Fields(out), []byte(" "))), err
}

// ledgerCaller sends CheckQuota to one server.
type ledgerCaller struct{ quotaweirv1.QuotaServiceClient }

func dialLedgerCaller(t testing.TB, q *testenv.Quotaweir) ledgerCaller {
	t.Helper()
	conn, err := grpc.NewClient(q.GRPC, grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithDisableServiceConfig())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = conn.Close() })
	return ledgerCaller{quotaweirv1.NewQuotaServiceClient(conn)}
}

// spend reports whether the store admitted a cost for one attribute.
func (c ledgerCaller) spend(cost float64, name, value string) (bool, error) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	r, err := c.CheckQuota(ctx, &quotaweirv1.CheckQuotaRequest{Attributes: map[string]string{name: value}, Cost: &cost})
	return r.GetDecision() == quotaweirv1.Decision_DECISION_ALLOW && !r.GetDegraded(), err
}

// awaitKey waits until the server knows an access key. A cost of 0 charges nothing.
func (c ledgerCaller) awaitKey(t testing.TB, secret string) {
	t.Helper()
	testenv.Eventually(t, "the key to work", func() bool {
		allowed, _ := c.spend(0, "access_key", secret)
		return allowed
	})
}

// ledgerMidCycle is an anchor whose cycle does not end during a test.
func ledgerMidCycle() string { return time.Now().AddDate(0, 0, -10).Format(time.DateOnly) }
