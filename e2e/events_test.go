package e2e

import (
	"crypto/ed25519"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/tidwall/gjson"

	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

// eventsKey signs every tenant's events, under the id k1.
var eventsKey = ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))

// eventsSite is a ledger on the example policy for agents.
type eventsSite struct{ *ledgerSite }

func newEventsSite(t *testing.T, flags ...string) eventsSite {
	t.Helper()
	s := eventsSite{&ledgerSite{t: t, policy: testenv.Path(t, "examples/events/agents.yaml"), postgres: testenv.PostgresURL(t), redis: testenv.StartRedis(t)}}
	s.ledger = testenv.StartQuotaweir(t, s.args(flags...)...)
	return s
}

func (s eventsSite) args(flags ...string) []string {
	return append([]string{"--policy", s.policy, "--redis", s.redis.URL(), "--postgres", s.postgres, "--admin-token", ledgerAdmin}, flags...)
}

func (s eventsSite) run(line string) string {
	s.t.Helper()
	out, err := s.command(line)
	if err != nil {
		s.t.Fatalf("%s: %v: %s", line, err, out)
	}
	return out
}

// tenant creates a tenant with a signing key, and returns a token to ingest with.
func (s eventsSite) tenant(id, timezone string) string {
	s.t.Helper()
	s.call("POST /v1/tenants", fmt.Sprintf(`{"id": %q, "timezone": %q}`, id, timezone))
	s.run("signing-keys add " + id + " k1 " + base64.StdEncoding.EncodeToString(eventsKey.Public().(ed25519.PublicKey)))
	return s.call("POST /v1/tokens", fmt.Sprintf(`{"tenant": %q, "scopes": ["ingest:usage", "ingest:jobs"]}`, id)).Get("secret").Str
}

// python runs the example that signs and posts, and returns what it prints.
func (s eventsSite) python(tenant, token, gpuSeconds string) string {
	s.t.Helper()
	der, err := x509.MarshalPKCS8PrivateKey(eventsKey)
	if err != nil {
		s.t.Fatal(err)
	}
	keyFile := testenv.Write(s.t, "agent.key", string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der})))
	cmd := exec.Command(testenv.Need(s.t, "python"), testenv.Path(s.t, "examples/events/report.py"), s.ledger.URL, tenant, "k1", keyFile, gpuSeconds)
	cmd.Env = append(os.Environ(), "QUOTAWEIR_TOKEN="+token)
	out, _ := cmd.CombinedOutput()
	return strings.TrimSpace(string(out))
}

func TestEventsFromPythonSpendABudget(t *testing.T) {
	testenv.AwayFromTheHour(t)
	var (
		mu        sync.Mutex
		delivered = map[string]string{} // by webhook-id
	)
	hook := testenv.StartBackend(t, func(_ http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		mu.Lock()
		defer mu.Unlock()
		delivered[r.Header.Get("webhook-id")] = gjson.GetBytes(body, "data.context.action").Str
	})
	flags := []string{"--webhook-url", fmt.Sprintf("http://127.0.0.1:%d", hook), "--webhook-secret", "whsec_c2VjcmV0"}
	s := newEventsSite(t, flags...)
	testenv.StartQuotaweir(t, s.args(flags...)...) // a second ledger, which must raise nothing twice
	sidecar := s.startSidecar()
	envoy := testenv.StartEnvoy(t, testenv.Envoy140, testenv.Read(t, "examples/projects/envoy.yaml"),
		map[int]int{8081: sidecar.GRPCPort, 9000: testenv.StartBackend(t, nil)})

	for _, c := range []struct {
		action, settings, decision string
		status                     int
	}{
		{"fallback_model", `, "fallback_model": "small-model"`, "DECISION_ALLOW ACTION_FALLBACK_MODEL small-model", http.StatusOK},
		{"warn", "", "DECISION_ALLOW ACTION_WARN", http.StatusOK},
		{"throttle", `, "rate": 1000, "per": "minute", "concurrency": 2`, "DECISION_ALLOW ACTION_THROTTLE", http.StatusOK},
		{"block", "", "DECISION_DENY ACTION_BLOCK", http.StatusTooManyRequests},
	} {
		tenant := c.action
		token := s.tenant(tenant, "UTC")
		s.call("POST /v1/budget", fmt.Sprintf(`{"tenant": %q, "name": "gpu", "meter": "gpu_seconds", "period": "daily", "limit_units": 100, "action": %[1]q%s}`, tenant, c.settings))
		if got := s.python(tenant, token, "60.5"); got != "DECISION_ALLOW ACTION_NONE" {
			t.Fatalf("%s, within the budget: %s", c.action, got)
		}
		if got := s.python(tenant, token, "60.5"); got != c.decision {
			t.Fatalf("%s, past the budget: %s", c.action, got)
		}
		testenv.Eventually(t, "the sidecar to answer "+c.decision, func() bool {
			d := gjson.Parse(rigCall(t, http.MethodPost, sidecar.URL+"/v1/check", fmt.Sprintf(`{"attributes": {"tenant": %q}}`, tenant)).body)
			return strings.TrimSpace(fmt.Sprint(d.Get("decision"), " ", d.Get("action"), " ", d.Get("fallback_model"))) == c.decision
		})
		req, _ := http.NewRequestWithContext(t.Context(), http.MethodGet, envoy.URL, nil)
		req.Header.Set("x-tenant", tenant)
		got := rigDo(http.DefaultClient, req).want(t, c.status, "x-quota-action: "+c.action)
		if c.action == "fallback_model" {
			got.upstream(t).want(t, http.StatusOK, "x-quota-model: small-model")
		}
		testenv.Eventually(t, "the webhook to have the alert", func() bool {
			id := s.call("GET /v1/alerts?code=BUDGET_EXCEEDED&tenant="+tenant, "").Get("alerts.0.alert_id").Str
			mu.Lock()
			defer mu.Unlock()
			return delivered[id] == c.action
		})
	}
	// Checks are worked off in order, so with the last denial's alert all the others are in.
	s.await("GET /v1/alerts?code=HARD_BLOCK", "alerts.#.tenant", `["block"]`)
	s.await("GET /v1/alerts?code=BUDGET_EXCEEDED", "alerts.#.tenant", `["block","throttle","warn","fallback_model"]`)
	if out := s.run("alerts list warn"); !strings.Contains(out, "budget:gpu is spent, and its action is warn: 121 of 100 gpu_seconds used") {
		t.Errorf("alerts list: %s", out)
	}
	if got := s.python("warn", "qwt_wrong", "1"); !strings.HasPrefix(got, "401: ") {
		t.Errorf("with a wrong token: %s", got)
	}
}

func TestEventsLicenseCommands(t *testing.T) {
	dir := t.TempDir()
	offline := eventsSite{&ledgerSite{t: t, ledger: &testenv.Quotaweir{}}}
	issue := func(signer string) string {
		offline.run("license keygen " + filepath.Join(dir, signer))
		return testenv.Write(t, "license.jwt", offline.run("license issue --org corp --plan team --nodes 1 --features sso --expires 90d --key "+filepath.Join(dir, signer+".key")))
	}
	genuine, forged := issue("vendor"), issue("forger")
	s := newEventsSite(t, "--license-key", filepath.Join(dir, "vendor.pub"), "--license-hard")
	s.call("POST /v1/orgs", `{"id": "corp"}`)
	s.call("POST /v1/tenants", `{"id": "acme", "org": "corp"}`)
	if out, err := s.command("license activate " + forged); err == nil || !strings.Contains(out, "not signed by the vendor's key") {
		t.Errorf("a forged licence: %v: %s", err, out)
	}
	s.run("license activate " + genuine)
	if out := s.run("license show corp"); !strings.Contains(out, "corp team") || !strings.Contains(out, "sso") {
		t.Errorf("license show: %s", out)
	}
	s.await("GET /v1/tenants/acme", "plan", `"team"`)
}
