package e2e

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/quotaweir/quotaweir/client"
	quotaweirv1 "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

func eventsJob(id string, ended time.Time) client.Event {
	return client.Event{
		Agent: client.Agent{ID: "a1", Type: "coder"}, Node: client.Node{ID: "n1", Hostname: "h"}, Metrics: map[string]float64{"cpu_seconds": 0.1},
		Job: client.Job{ID: id, CorrelationID: id, Address: "ucxl://coder@customer-7/pulls/" + id, StartedAt: ended.Add(-time.Second), EndedAt: ended, Status: "succeeded"},
	}
}

func eventsReporter(t *testing.T, url, token, spool string, onResult func(*quotaweirv1.EventResult)) *client.Reporter {
	t.Helper()
	r, err := client.NewReporter(client.ReporterOptions{
		URL: url, Tenant: "acme", Token: token, KeyID: "k1", Key: eventsKey, SpoolDir: spool, Redact: []string{"customer-*"}, OnResult: onResult,
	})
	if err != nil {
		t.Fatal(err)
	}
	return r
}

func TestEventsSurviveAKilledReporter(t *testing.T) {
	const spooled = 450 // two full batches and an open one
	if spool := os.Getenv("AGENT_SPOOL"); spool != "" {
		// This run of the test binary is the agent.
		r := eventsReporter(t, os.Getenv("AGENT_URL"), "token", spool, nil)
		for i := range spooled {
			if err := r.Report(eventsJob(fmt.Sprint(i), time.Now())); err != nil {
				t.Fatal(err)
			}
		}
		fmt.Println("all spooled")
		time.Sleep(time.Hour)
	}
	s := newEventsSite(t)
	token, spool := s.tenant("acme", "UTC"), t.TempDir()
	s.call("POST /v1/budget", `{"tenant": "acme", "name": "cpu", "period": "monthly", "limit_units": 0.01, "action": "fallback_model", "fallback_model": "small-model"}`)
	s.ledger.Kill()
	agent := testenv.Start(t, os.Args[0], []string{"AGENT_SPOOL=" + spool, "AGENT_URL=" + s.ledger.URL}, "-test.run=^"+t.Name()+"$")
	testenv.Eventually(t, "the agent to spool its events", func() bool { return strings.Contains(agent.Logs(), "all spooled") })
	agent.Kill()

	s.ledger = s.startLedger()
	results := map[string]int{}
	r := eventsReporter(t, s.ledger.URL, token, spool, func(r *quotaweirv1.EventResult) {
		results[fmt.Sprint(r.GetStatus(), r.GetPolicyDecision().GetFallbackModel())]++
	})
	beat := client.Event{Agent: client.Agent{ID: "a2", Type: "coder"}, Node: client.Node{ID: "n2"}, Job: client.Job{ID: "j", Status: "running"}}
	if d, err := r.Heartbeat(t.Context(), beat); err != nil || d.GetDecision() != quotaweirv1.Decision_DECISION_ALLOW {
		t.Errorf("heartbeat: %v, %v", d, err)
	}
	if err := r.Close(t.Context()); err != nil || results["202small-model"] != spooled || len(results) != 1 {
		t.Fatalf("results %v: %v", results, err)
	}
	s.await("GET /v1/usage/rollups?tenant=acme&period=total", "rollups.0.[jobs,meters.cpu_seconds]", "[450,45]")
	s.await("GET /v1/members?tenant=acme", "[active_seats,active_nodes]", "[2,2]")

	conn, err := pgx.Connect(t.Context(), s.postgres)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close(t.Context())
	var redacted int
	err = conn.QueryRow(t.Context(), `SELECT count(*) FROM quotaweir.events WHERE event LIKE '%coder@REDACTED/pulls%' AND event NOT LIKE '%customer%'`).Scan(&redacted)
	if left, _ := os.ReadDir(spool); err != nil || redacted != spooled || len(left) != 1 {
		t.Errorf("%d events are redacted (%v), and the spool has %v", redacted, err, left)
	}
}
