package e2e

import (
	"io"
	"strconv"
	"strings"
	"testing"

	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

func TestMeterExample(t *testing.T) {
	rigEach(t, []string{"meter/envoy.yaml", "meter/envoy-rls.yaml"}, func(t *testing.T, s rigSetup) {
		s.policy = testenv.Path(t, "examples/meter/meter.yaml")
		r, byRLS := startRig(t, s), strings.Contains(s.config, "rls")
		id := strings.Repeat("0a1b2c3d", 8)
		agent := "X-Agent-Id: " + id
		post := func(path string, body io.Reader, headers ...string) answer {
			return r.send(t.Context(), "POST "+path, body, headers...)
		}

		first := post("/v1/assert", strings.NewReader(`{"claim": 1}`), agent, "x-quota-model: mine", "x-quota-remaining: 1").
			want(t, 200, "x-quota-limit: 10000", "x-quota-remaining: 9989", "x-quota-cost: 11")
		if got := first.upstream(t).want(t, 200, "x-quota-model: ", "x-quota-remaining: "); got.body != `{"claim": 1}` {
			t.Errorf("the backend got %q", got.body)
		}
		chunked := io.MultiReader(strings.NewReader(strings.Repeat("x", 100_000)))
		post("/v1/vote", chunked, agent).want(t, 200, "x-quota-cost: 99")
		r.get("/v1/health/../query", "X-Agent-Id: "+strings.ToUpper(id)).want(t, 200, "x-quota-cost: 5", "x-quota-remaining: 9885")
		if !byRLS {
			r.get("/v1/query?lens=a&lens=b", agent).want(t, 200, "x-quota-cost: 7")
		}

		// The rate-limit filter has one status for every denial.
		malformed := map[bool]int{false: 400, true: 429}[byRLS]
		for _, bad := range []string{"nobody", "not UTF-8 \xff"} {
			if got := r.get("/v1/query", "X-Agent-Id: "+bad).want(t, malformed); !strings.Contains(got.body, "invalid_request") {
				t.Errorf("%q got %s", bad, got.body)
			}
		}

		r.report(10_000, `{"agent_id": "`+id+`"}`)
		spent := post("/v1/assert", nil, agent).want(t, 429, "x-quota-remaining: 0", "content-type: application/problem+json")
		if wait, _ := strconv.Atoi(spent.header.Get("retry-after")); wait < 1 || wait > 3600 || !strings.Contains(spent.body, `"limit_name":"agent-hourly"`) {
			t.Errorf("a spent agent got %v %s", spent.header, spent.body)
		}
		r.get("/v1/health", agent).want(t, 200, "x-quota-remaining: ")
		post("/v1/assert", nil).want(t, 200, "x-quota-remaining: ")

		r.redis.Stop()
		post("/v1/assert", nil, "X-Agent-Id: "+strings.Repeat("f", 64)).want(t, 200)
		if r.metric("quotaweir_degraded_decisions_total") != 1 {
			t.Error("with Redis stopped the request passed, but not by quotaweir's answer")
		}
	})
}
