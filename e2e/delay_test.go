package e2e

import (
	"strings"
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

// The configs of the jobs example hold a call by ext_authz and by RLS.
var delayConfigs = []string{"jobs/envoy.yaml", "jobs/envoy-rls.yaml"}

func delayPolicy(t *testing.T, delayBy, delay string) string {
	return testenv.Write(t, "policy.yaml", `
domain: jobs
delay_by: `+delayBy+`
attributes: {team: {header: x-team}}
private: [team]
limits:
  - {name: daily, key: [team], quota: 1, per: day, over: {action: delay, delay: `+delay+`, until: 9}}
  - {name: running, key: [team], concurrency: 9}`)
}

func TestDelayedRequestsPass(t *testing.T) {
	t.Parallel()
	for _, tt := range []struct{ config, delayBy string }{
		{"jobs/envoy.yaml", "hold"}, {"jobs/envoy-rls.yaml", "hold"}, {"jobs/envoy-rls.yaml", "proxy"},
	} {
		t.Run(tt.config+" by "+tt.delayBy, func(t *testing.T) {
			t.Parallel()
			r := startRig(t, rigSetup{config: tt.config, policy: delayPolicy(t, tt.delayBy, "500ms")})
			r.get("/", "x-team: red").want(t, 200, "x-quota-action: ")
			got := r.get("/", "x-team: red", "x-envoy-fault-delay-request: 0", "x-envoy-fault-delay-request-percentage: 0")
			if got.want(t, 200, "x-quota-action: delay", "x-quota-delay-ms: 500"); got.took < 500*time.Millisecond {
				t.Errorf("a delay of 500 ms took %v", got.took)
			}
		})
	}
}

func TestHeldCalls(t *testing.T) {
	rigEach(t, delayConfigs, func(t *testing.T, s rigSetup) {
		s.policy, s.flags = delayPolicy(t, "hold", "60s"), []string{"--max-held", "3", "--max-held-per-key", "2"}
		r := startRig(t, s)
		const abuser, other, third = "x-team: the-abuser", "x-team: other", "x-team: third"
		refused := func(team string) {
			t.Helper()
			if got := r.get("/", team).want(t, 429); !strings.Contains(got.body, "delay_too_long") || got.header.Get("retry-after") == "" {
				t.Errorf("%s got %v %s", team, got.header, got.body)
			}
		}
		for _, team := range []string{abuser, other, third} {
			r.get("/", team).want(t, 200)
		}

		_, hangUp := r.start("/", abuser)
		second, _ := r.start("/", abuser)
		r.awaitMetric(2, "quotaweir_held_calls")
		refused(abuser)
		others, _ := r.start("/", other)
		r.awaitMetric(3, "quotaweir_held_calls")
		refused(third)
		r.get("/", "x-team: within-its-quota").want(t, 200)
		if used := r.used("daily", `{"team": "the-abuser"}`); used != 3 {
			t.Errorf("one allowed, two held and one refused used %v", used)
		}

		hangUp()
		r.awaitMetric(2, "quotaweir_held_calls")
		testenv.Eventually(t, "the slot of the call that left", func() bool { return r.used("running", `{"team": "the-abuser"}`) == 1 })
		thirds, _ := r.start("/", third)
		r.awaitMetric(3, "quotaweir_held_calls")
		r.wantNoTraceOf(3, "the-abuser") // now that denials have been logged

		if err := r.quotaweir.Stop(); err != nil {
			t.Fatal(err)
		}
		// The header shows that each was answered, and did not just fail open.
		for _, held := range []<-chan answer{second, others, thirds} {
			if got := (<-held).want(t, 200, "x-quota-delay-ms: 60000"); got.took >= time.Minute {
				t.Errorf("shutdown did not release a call: %v", got.took)
			}
		}
	})
}

func TestADelayPastEnvoysTimeoutIsADenial(t *testing.T) {
	t.Parallel()
	for _, config := range delayConfigs {
		policy := strings.Replace(testenv.Read(t, "examples/demo/demo.yaml"), "delay: 1s", "delay: 66s", 1)
		policy = strings.NewReplacer("domain: demo", "domain: jobs\nmax_delay: 1h", "x-user", "x-team", "user", "team").Replace(policy)
		r := startRig(t, rigSetup{config: config, policy: testenv.Write(t, "policy.yaml", policy)})
		r.report(3, `{"team": "red"}`)
		if got := r.get("/", "x-team: red").want(t, 429); !strings.Contains(got.body, "delay_too_long") || r.used("daily", `{"team": "red"}`) != 3 {
			t.Errorf("%s: %s", config, got.body)
		}
	}
}
