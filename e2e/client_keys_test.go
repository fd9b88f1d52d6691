package e2e

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/quotaweir/quotaweir/client"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

func TestMiddlewareServesProjectsWithAccessKeys(t *testing.T) {
	t.Parallel()
	testenv.AwayFromTheHour(t)
	q := testenv.StartQuotaweir(t, "--policy", testenv.Path(t, "examples/projects/projects.yaml"), "--admin-token", "operator",
		"--redis", testenv.StartRedis(t).URL(), "--postgres", testenv.PostgresURL(t))
	ledger, admin := guardSite{t, q.URL}, []string{"Authorization", "Bearer operator"}
	ledger.post(200, "/v1/orgs", strings.NewReader(`{"id": "acme"}`), admin...)
	ledger.post(200, "/v1/tenants", strings.NewReader(`{"id": "shop", "org": "acme"}`), admin...)
	_, created := ledger.post(200, "/v1/tenants/shop/keys", strings.NewReader(`{"name": "first"}`), admin...)
	var key struct{ Secret string }
	if err := json.Unmarshal([]byte(created), &key); err != nil {
		t.Fatal(err)
	}

	handler := guardClient(t, q.GRPC, client.Options{}).Middleware(client.GuardOptions{FailOpen: true})(http.HandlerFunc(testenv.EchoHandler))
	spend := func(secret string, units float64) *httptest.ResponseRecorder {
		w, r := httptest.NewRecorder(), httptest.NewRequestWithContext(client.WithCost(t.Context(), units), http.MethodGet, "/", nil)
		r.Header.Set("X-Access-Key", secret)
		handler.ServeHTTP(w, r)
		return w
	}
	testenv.Eventually(t, "the key to work", func() bool { return spend(key.Secret, 1000).Code == http.StatusOK })
	if w := spend(key.Secret, 500); w.Code != http.StatusOK || w.Header().Get("x-quota-overage") != "500" {
		t.Errorf("past the free units: %d %v", w.Code, w.Header())
	}
	if w := spend(key.Secret, 1); w.Code != http.StatusTooManyRequests {
		t.Errorf("past the hard cap: %d", w.Code)
	}
	if w := spend(key.Secret+"x", 1); w.Code != http.StatusUnauthorized {
		t.Errorf("an unknown key: %d", w.Code)
	}
}
