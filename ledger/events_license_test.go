package ledger_test

import (
	"crypto/ed25519"
	"testing"
	"time"

	pb "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/internal/license"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
	"github.com/quotaweir/quotaweir/ledger"
	"github.com/quotaweir/quotaweir/ledger/internal/event/eventtest"
)

const activateRoute = "/v1/license/activate"

// licensedSite has the org corp with the tenants east and west.
func licensedSite(t *testing.T, hard bool) *site {
	t.Helper()
	s := newSite(t, func(s *site) {
		s.config.Licensing = ledger.Licensing{Keys: []ed25519.PublicKey{eventtest.Key("vendor").Public().(ed25519.PublicKey)}, Hard: hard}
	})
	s.post("/v1/orgs", doc{"id": "corp"})
	s.tenant("east", doc{"org": "corp"})
	s.tenant("west", doc{"org": "corp"})
	return s
}

// issue returns the body that activates a licence for 3 seats and 2 nodes, after an edit.
func (s *site) issue(signer string, edit func(*license.License)) doc {
	s.t.Helper()
	l := license.License{ID: "l1", Org: "corp", Issued: s.now(), NotBefore: s.now(), Expires: s.now().AddDate(0, 0, 90), Seats: 3, Nodes: 2}
	edit(&l)
	text, err := license.Issue(&l, eventtest.Key(signer))
	s.must(err)
	return doc{"license": text}
}

func (s *site) wantAllowed(want bool, attributes doc) {
	s.t.Helper()
	if d := s.check(attributes, nil); (d.GetDecision() == pb.Decision_DECISION_ALLOW) != want || !want && d.GetReason() != "forbidden" {
		s.t.Errorf("%v: got %v", attributes, d)
	}
}

func TestANodePastTheCapAlertsAndIsDeniedOnlyWhenHard(t *testing.T) {
	t.Parallel()
	for _, hard := range []bool{false, true} {
		s := licensedSite(t, hard)
		s.post(activateRoute, s.issue("vendor", func(*license.License) {}))
		s.heartbeat("east", "a1", "n1")
		s.wantAllowed(true, doc{"tenant": "west", "node_id": "n2"})
		s.heartbeat("east", "a1", "n2")
		s.wantAllowed(!hard, doc{"tenant": "west", "node_id": "n3"})
		s.wantAlerts("west", "")

		// The work has happened, so its event counts even when the answer is a denial.
		third := s.report(s.job("west", "j").Set("node.node_id", "n3").Set("metrics.context_bytes_written", 5))
		if denied := third.GetDecision() == pb.Decision_DECISION_DENY; denied != hard || s.used("west", "context") != 5 {
			t.Errorf("hard %v: the third node got %v", hard, third)
		}
		s.heartbeat("west", "agent-1", "n4")
		s.wantAllowed(true, doc{"tenant": "east", "node_id": "n2"})
		s.wantAlerts("east", "")
		if a := s.wantAlerts("west", "NODES_LIMIT_EXCEEDED")[0]; a.GetContext().AsMap()["node_id"] != "n3" {
			t.Errorf("got %v", a)
		}
		s.wantSuggestion("west", "upgrade_tier", "team", &pb.SuggestionDiffs{CurrentPlan: "starter", FeaturesGained: []string{"exports"}, Caps: []*pb.CapDiff{
			{LimitName: "seats", Meter: "seats", Used: 2, CurrentLimit: 3, UsageMultiple: 0.6667, NewLimit: 25},
			{LimitName: "nodes", Meter: "nodes", Used: 3, CurrentLimit: 2, UsageMultiple: 1.5, NewLimit: 10},
			{LimitName: "context", Meter: "context_bytes", CurrentLimit: 1e6, NewLimit: 1e7},
		}})
		s.refused(s.tokens["west"], "/v1/members", nil, 200, `"id":"n3","last_seen":"2026-03-10T12:00:00Z","over_cap":true`)
		s.refused(s.tokens["west"], "/v1/license", nil, 200, `"active_seats":2,"active_nodes":4`)
		s.refused(s.tokens["west"], "/v1/limits/effective", nil, 200, `"name":"nodes","source":"license"`)

		s.heartbeat("east", "a2", "n1")
		s.heartbeat("east", "a3", "n1")
		s.wantAlerts("east", "SEATS_LIMIT_EXCEEDED")
		s.wantAllowed(!hard, doc{"tenant": "east", "agent_id": "a3"})

		// A day of silence frees the places.
		s.pass(25 * time.Hour)
		if d := s.heartbeat("west", "agent-1", "n3"); d.GetDecision() != pb.Decision_DECISION_ALLOW {
			t.Errorf("a day later: %v", d)
		}

		s.post(activateRoute, s.issue("vendor", func(l *license.License) { l.Plan = "team" }))
		if open := s.suggestions(""); len(open) != 0 {
			t.Errorf("after the upgrade: %v", open)
		}
	}
}

func TestBadLicensesAreRefused(t *testing.T) {
	t.Parallel()
	s := licensedSite(t, true)
	asIs := func(*license.License) {}
	s.refused(siteAdmin, activateRoute, s.issue("forger", asIs), 400, "not signed by the vendor's key")
	s.refused(s.tokens["east"], activateRoute, s.issue("vendor", asIs), 403, "admin token")
	for want, edit := range map[string]func(*license.License){
		"does not exist":    func(l *license.License) { l.Org = "nobody" },
		"not in the policy": func(l *license.License) { l.Plan = "gold" },
		"not valid until":   func(l *license.License) { l.NotBefore = s.now().Add(time.Hour) },
		"expired at":        func(l *license.License) { l.NotBefore, l.Expires = march(1, 0, 0), march(2, 0, 0) },
	} {
		s.refused(siteAdmin, activateRoute, s.issue("vendor", edit), 400, want)
	}
	s.refused(siteAdmin, "/v1/license?org=corp", nil, 404, "no licence")
	s.post(activateRoute, s.issue("vendor", asIs))
	s.refused(siteAdmin, activateRoute, s.issue("vendor", func(l *license.License) { l.Issued = march(1, 0, 0) }), 400, "issued later")

	s.tenant("stranger", doc{})
	s.refused(s.tokens["stranger"], "/v1/license?org=corp", nil, 403, "another org")
}

func TestAnExpiringLicenseAlertsAtEachStage(t *testing.T) {
	t.Parallel()
	s := licensedSite(t, true)
	sso := doc{"tenant": "east", "feature": "sso"}
	s.post(activateRoute, s.issue("vendor", func(l *license.License) { l.Features = []string{"sso"} }))
	s.wantAlerts("east", "")
	for i, stage := range []struct {
		days     int
		severity string
	}{{61, "info"}, {23, "warn"}, {6, "error"}} {
		s.wantAllowed(true, sso)
		s.pass(time.Duration(stage.days) * 24 * time.Hour)
		s.restart()
		testenv.Eventually(t, "an alert for each tenant", func() bool { return s.count("alerts") >= 2*(i+1) })
		if _, alerts := s.alerts("east"); len(alerts) != i+1 || alerts[i].GetCode() != "LICENSE_EXPIRING" || alerts[i].GetSeverity() != stage.severity {
			t.Fatalf("stage %s: %v", stage.severity, alerts)
		}
	}
	s.wantAllowed(false, sso)
}
