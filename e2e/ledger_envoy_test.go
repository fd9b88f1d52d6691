package e2e

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

func TestLedgerProjectsThroughEnvoy(t *testing.T) {
	t.Parallel()
	// The example leaves it to its user to say where the service is named.
	policy := strings.Replace(testenv.Read(t, "examples/projects/projects.yaml"), "attributes:\n", "attributes:\n  service: {header: x-service}\n", 1)
	s := newLedgerSite(t, policy, testenv.PostgresURL(t))
	sidecar := s.startSidecar()
	envoy := testenv.StartEnvoy(t, testenv.Envoy140,
		strings.Replace(testenv.Read(t, "examples/projects/envoy.yaml"), "timeout: 1s", "timeout: 60s", 1),
		map[int]int{8081: sidecar.GRPCPort, 9000: testenv.StartBackend(t, nil)})

	get := func(secret string, headers ...string) *http.Response {
		t.Helper()
		request, _ := http.NewRequestWithContext(t.Context(), http.MethodGet, envoy.URL+"/compute", nil)
		request.Header.Set("X-Access-Key", secret)
		for i := 0; i < len(headers); i += 2 {
			request.Header.Set(headers[i], headers[i+1])
		}
		response, err := http.DefaultClient.Do(request)
		if err != nil {
			t.Fatal(err)
		}
		defer response.Body.Close()
		if body, _ := io.ReadAll(response.Body); secret != "" && strings.Contains(string(body), secret) {
			t.Errorf("the secret is passed on or shown: %s", body)
		}
		return response
	}
	want := func(status int, secret string, headers ...string) {
		t.Helper()
		if got := get(secret, headers...).StatusCode; got != status {
			t.Fatalf("status %d with %q, want %d", got, headers, status)
		}
	}
	// How long a change takes is BenchmarkLedgerKeyReachesSidecar's to say.
	becomes := func(status int, secret string) (last *http.Response) {
		t.Helper()
		testenv.Eventually(t, fmt.Sprint("status ", status), func() bool {
			last = get(secret)
			return last.StatusCode == status
		})
		return last
	}

	s.call("POST /v1/tenants", `{"id": "shop", "cycle_anchor": "`+ledgerMidCycle()+`"}`)
	key := s.call("POST /v1/tenants/shop/keys", `{}`)
	secret, path := key.Get("secret").Str, "/v1/tenants/shop/keys/"+key.Get("id").Str
	becomes(http.StatusOK, secret)
	for n := 2; n <= 1500; n++ {
		overage := ""
		if n > 1000 {
			overage = fmt.Sprint(n - 1000)
		}
		if r := get(secret); r.StatusCode != http.StatusOK || r.Header.Get("X-Quota-Overage") != overage {
			t.Fatalf("request %d: status %d with %v", n, r.StatusCode, r.Header)
		}
	}
	want(http.StatusTooManyRequests, secret)
	s.await("GET /v1/usage?tenant=shop", "[valid,over,limited]", "[1000,500,1]")
	want(http.StatusOK, "")
	want(http.StatusUnauthorized, "qwk_unknown")

	s.call("PATCH /v1/tenants/shop", `{"plan": "pro"}`)
	if h := becomes(http.StatusOK, secret).Header; h.Get("X-Quota-Limit") != "1000000" || h.Get("X-Quota-Remaining") != "998499" {
		t.Errorf("after the change of plan: %v", h)
	}

	second := s.call("POST "+path+":rotate", `{"grace": "3600s"}`).Get("secret").Str
	becomes(http.StatusOK, second)
	want(http.StatusOK, secret)
	rotated := s.call("POST "+path+":rotate", `{"grace": "1s"}`)
	third := rotated.Get("secret").Str
	becomes(http.StatusUnauthorized, second)
	if ends := rotated.Get("grace_ends_at").Time(); time.Now().Before(ends) {
		t.Errorf("the old secret stopped before %v", ends)
	}
	want(http.StatusOK, third)
	want(http.StatusUnauthorized, secret)

	s.call("PATCH "+path, `{"origins": ["https://*.example.com"], "services": ["search"]}`)
	becomes(http.StatusForbidden, third)
	want(http.StatusOK, third, "Origin", "https://app.example.com", "X-Service", "search")
	want(http.StatusForbidden, third, "Origin", "https://example.com.example.org", "X-Service", "search")
	want(http.StatusForbidden, third, "Origin", "https://app.example.com", "X-Service", "mail")

	s.call("POST "+path+":disable", "")
	becomes(http.StatusUnauthorized, third)

	s.redis.Stop()
	want(http.StatusUnauthorized, third)
	sidecar.Kill()
	want(http.StatusServiceUnavailable, third)
}
