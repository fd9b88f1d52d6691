package ledger_test

import (
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	standard "github.com/standard-webhooks/standard-webhooks/libraries/go"
	"google.golang.org/protobuf/proto"

	pb "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
	"github.com/quotaweir/quotaweir/ledger"
	"github.com/quotaweir/quotaweir/ledger/internal/event/eventtest"
)

func (s *site) wantSuggestion(tenant, kind, target string, diffs *pb.SuggestionDiffs) *pb.Suggestion {
	s.t.Helper()
	list := s.suggestions("tenant=" + tenant)
	if len(list) != 1 || list[0].GetKind() != kind || list[0].GetTargetPlan() != target || !proto.Equal(list[0].GetDiffs(), diffs) {
		s.t.Fatalf("got %v\nwant one %s to %q with %v", list, kind, target, diffs)
	}
	return list[0]
}

func TestARollingQuotaAlertsOnceAndSuggestsAPlan(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.tenant("acme", doc{})
	write := func(id string, ago time.Duration, n int) {
		s.report(eventtest.New("acme", id, s.now().Add(-ago)).Set("metrics.context_bytes_written", n))
	}
	write("a", 20*24*time.Hour, 500_000)
	write("b", 0, 299_999)
	s.wantAlerts("acme", "")
	write("c", 0, 1)
	if a := s.wantAlerts("acme", "QUOTA_NEARING")[0]; a.GetSeverity() != "warn" || a.GetContext().AsMap()["used"] != 800_000.0 {
		t.Errorf("got %v", a)
	}
	suggestion := s.wantSuggestion("acme", "upgrade_tier", "team", &pb.SuggestionDiffs{CurrentPlan: "starter", FeaturesGained: []string{"exports"}, Caps: []*pb.CapDiff{
		{LimitName: "context", Meter: "context_bytes", Used: 800_000, CurrentLimit: 1e6, UsageMultiple: 0.8, NewLimit: 1e7},
	}})
	if want := "Usage of context is 800000, which is 0.80 times today's cap of 1000000. Plan team is the first that fits, with context 10000000. It adds exports."; suggestion.GetRationale() != want {
		t.Errorf("rationale: %s", suggestion.GetRationale())
	}

	s.pass(3 * 24 * time.Hour)
	s.restart()
	write("d", 0, 1)
	s.wantAlerts("acme", "QUOTA_NEARING")

	write("e", 0, 11_199_999)
	s.wantAlerts("acme", "QUOTA_NEARING QUOTA_EXCEEDED")
	s.wantSuggestion("acme", "upgrade_tier", "enterprise", &pb.SuggestionDiffs{CurrentPlan: "starter", FeaturesGained: []string{"exports", "sso"}, Caps: []*pb.CapDiff{
		{LimitName: "context", Meter: "context_bytes", Used: 12e6, CurrentLimit: 1e6, UsageMultiple: 12, NewLimit: 1e9},
	}})

	s.pass(28 * 24 * time.Hour)
	write("f", 0, 1)
	s.wantAlerts("acme", "QUOTA_NEARING QUOTA_EXCEEDED QUOTA_NEARING")
}

func TestATenantsOwnQuotaAlertsAtItsSoftThreshold(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.tenant("acme", doc{})
	s.post("/v1/quota", doc{"tenant": "acme", "name": "context_bytes", "period": "rolling_30d", "hard_limit": 1000, "soft_threshold": 0.8})
	s.report(s.job("acme", "a").Set("metrics.context_bytes_written", 800))
	s.wantAlerts("acme", "QUOTA_NEARING")
	if list := s.suggestions("tenant=acme"); len(list) != 1 || list[0].GetTargetPlan() != "team" ||
		!strings.Contains(list[0].GetRationale(), "quota:context_bytes is 800, which is 0.80 times today's cap of 1000") {
		t.Errorf("got %v", list)
	}
}

func TestDecisionsAlertForEachThresholdAndPeriod(t *testing.T) {
	t.Parallel()
	s := newSite(t, func(s *site) {
		s.policy += `
  - {name: units, key: [tenant], quota: 100, per: day, warn: [80%, 140%], over: {action: warn, until: 150}, record: true}
  - {name: trial, key: [tenant], quota: 1, per: day, shadow: true, record: true}`
	})
	s.tenant("acme", doc{})
	spend := func(cost int) { s.check(doc{"tenant": "acme"}, doc{"cost": cost}) }
	spend(145)
	s.wantAlerts("acme", "QUOTA_NEARING QUOTA_EXCEEDED QUOTA_NEARING")
	spend(10)
	spend(1)
	alerts := s.wantAlerts("acme", "QUOTA_NEARING QUOTA_EXCEEDED QUOTA_NEARING HARD_BLOCK")
	spend(10)
	s.pass(24 * time.Hour)
	spend(80)
	s.wantAlerts("acme", "QUOTA_NEARING QUOTA_EXCEEDED QUOTA_NEARING HARD_BLOCK QUOTA_NEARING")

	s.tenant("other", doc{})
	acknowledge := "/v1/alerts/" + alerts[3].GetAlertId() + ":acknowledge"
	s.refused(s.tokens["other"], acknowledge, doc{}, 404, "alert_id")
	s.refused(s.token("acme", "read"), acknowledge, doc{}, 403, "write")
	s.refused(s.tokens["acme"], acknowledge, doc{}, 200, `"acknowledged":true`)
	s.refused(s.tokens["other"], "/v1/alerts", nil, 200, `"alerts":[]`)
	if open := ask(s, "/v1/alerts?acknowledged=false&page_size=3", nil, &pb.ListAlertsResponse{}); len(open.GetAlerts()) != 3 ||
		len(ask(s, "/v1/alerts?acknowledged=false&page_token="+open.GetNextPageToken(), nil, &pb.ListAlertsResponse{}).GetAlerts()) != 1 {
		t.Errorf("the first page of open alerts: %v", open)
	}
}

func TestDenialsAlertByTheirCause(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	for action, want := range map[string]string{"block": "BUDGET_EXCEEDED HARD_BLOCK", "throttle": "BUDGET_EXCEEDED"} {
		s.tenant(action, doc{})
		budget := doc{"tenant": action, "name": "cpu", "period": "daily", "limit_units": 10, "action": action}
		if action == "throttle" {
			budget.Set("rate", 1).Set("per", "minute")
		}
		s.post("/v1/budget", budget)
		var last *pb.CheckQuotaResponse
		for range 3 {
			last = s.check(doc{"tenant": action}, doc{"cpu_seconds": 6})
		}
		if a := s.wantAlerts(action, want)[0]; last.GetDecision() != pb.Decision_DECISION_DENY || a.GetContext().AsMap()["action"] != action {
			t.Errorf("%s: decided %v, and raised %v", action, last, a)
		}
	}
}

func TestALateEventAlertsInItsOwnPeriod(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.tenant("acme", doc{})
	s.post("/v1/budget", doc{"tenant": "acme", "name": "cpu", "period": "daily", "limit_units": 10, "action": "block"})
	decision := s.report(eventtest.New("acme", "a", march(7, 9, 0)).Set("metrics.cpu_seconds", 11))
	a := s.wantAlerts("acme", "BUDGET_EXCEEDED")[0]
	if decision.GetDecision() != pb.Decision_DECISION_ALLOW || a.GetContext().AsMap()["window_start"] != "2026-03-07T00:00:00Z" || len(s.suggestions("")) != 0 {
		t.Errorf("decided %v, and raised %v", decision, a)
	}
}

func TestARefusedFeatureIsSuggested(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.tenant("acme", doc{})
	refuse := func(feature string) {
		s.check(doc{"tenant": "acme", "feature": feature}, nil)
		s.wantAlerts("acme", "")
	}
	refuse("sso")
	refuse("no-plan-has-this")
	refuse("sso")
	got := s.wantSuggestion("acme", "enable_feature", "enterprise", &pb.SuggestionDiffs{CurrentPlan: "starter", Feature: "sso", FeaturesGained: []string{"exports", "sso"}})
	if !strings.Contains(got.GetRationale(), "in 30 days: 2.") {
		t.Error(got.GetRationale())
	}

	s.refused(s.tokens["acme"], "/v1/suggestions/"+got.GetSuggestionId()+":accept", doc{}, 200, `"state":"accepted"`)
	s.refused(s.tokens["acme"], "/v1/tenants/acme", nil, 200, `"plan":"starter"`)
	s.refused(s.tokens["acme"], "/v1/suggestions/"+got.GetSuggestionId()+":dismiss", doc{}, 200, `"state":"dismissed"`)
	if refuse("sso"); len(s.suggestions("")) != 0 {
		t.Error("a dismissed suggestion came back")
	}
	s.pass(31 * 24 * time.Hour)
	if refuse("sso"); len(s.suggestions("")) != 1 || len(s.suggestions("state=all")) != 2 {
		t.Errorf("a month later: %v", s.suggestions("state=all"))
	}
}

func TestADominantAgentTypeIsNamed(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	for tenant, heavy := range map[string]int{"acme": 90, "even": 30} {
		s.tenant(tenant, doc{})
		s.post("/v1/budget", doc{"tenant": tenant, "name": "cpu", "scope": "build", "period": "daily", "limit_units": 50, "action": "warn"})
		job := func(agentType, scope string, cpu int) doc {
			return s.job(tenant, agentType).Set("agent.agent_type", agentType).Set("job.meta.scope", scope).Set("metrics.cpu_seconds", cpu)
		}
		s.report(job("indexer", "build", heavy), job("coder", "build", 30), job("outsider", "chat", 1000))
		s.wantAlerts(tenant, "BUDGET_EXCEEDED")
	}
	s.wantSuggestion("acme", "tune_pipeline", "", &pb.SuggestionDiffs{AgentType: "indexer", Share: 0.75, Caps: []*pb.CapDiff{
		{LimitName: "budget:cpu", Meter: "cpu_seconds", Used: 120, CurrentLimit: 50, UsageMultiple: 2.4},
	}})
	if list := s.suggestions("tenant=even"); len(list) != 0 {
		t.Errorf("with no dominant type: %v", list)
	}
}

func TestTheWebhookIsTriedUntilItAccepts(t *testing.T) {
	t.Parallel()
	const secret = "whsec_c2VjcmV0"
	type attempt struct {
		id, body string
		status   chan int
	}
	attempts := make(chan attempt)
	hook := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		if verifier, _ := standard.NewWebhook(secret); verifier.Verify(body, r.Header) != nil {
			t.Errorf("not signed: %v", r.Header)
		}
		a := attempt{r.Header.Get("webhook-id"), string(body), make(chan int)}
		select {
		case attempts <- a:
			w.WriteHeader(<-a.status)
		case <-r.Context().Done():
		}
	}))
	t.Cleanup(hook.Close)
	s := newSite(t, func(s *site) { s.config.Webhook = ledger.Webhook{URL: hook.URL, Secret: secret} })
	s.tenant("acme", doc{})
	s.report(s.job("acme", "a").Set("metrics.context_bytes_written", 800_000))
	id := s.wantAlerts("acme", "QUOTA_NEARING")[0].GetAlertId()
	for _, status := range []int{http.StatusServiceUnavailable, http.StatusNoContent} {
		select {
		case a := <-attempts:
			if a.status <- status; a.id != id || !strings.Contains(a.body, `"code":"QUOTA_NEARING"`) {
				t.Errorf("got %s: %s", a.id, a.body)
			}
		case <-time.After(time.Minute):
			t.Fatal("no attempt came")
		}
	}
	testenv.Eventually(t, "the alert to be done with", func() bool { return s.count("alerts WHERE deliver_at IS NULL") == 1 })
}
