package ledger_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"testing"
	"time"

	pb "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/internal/testbed/launch"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

const eventsFixturePath = "testdata/schema3.sql"

// The first release's events must still be known, replaceable, rolled up and alerted on once.
func TestOpensEventsOfSchemaVersion3(t *testing.T) {
	t.Parallel()
	if *writeFixture {
		saveEventsFixture(t)
	}
	url := testenv.SharedPostgres(t).OwnedDatabase(t)
	testenv.ExecSQL(t, url, testenv.Read(t, "ledger/"+eventsFixturePath))
	s := newSite(t, func(s *site) { s.config.Postgres = url })
	s.tokens["acme"] = s.token("acme", "ingest:usage")
	testenv.Eventually(t, "the counter to be restored", func() bool { return s.used("acme", "budget:gpu") == 12.5 })

	s.refused(s.tokens["acme"], usageRoute, fixtureEvent(s, 12.5).Sign(), 409, "")
	s.pass(time.Minute)
	s.report(fixtureEvent(s, 20))
	if used := s.used("acme", "budget:gpu"); used != 20 {
		t.Errorf("the budget holds %v after a replacement, want 20", used)
	}
	s.wantRollups("tenant=acme&period=total&node_id=node-1", &pb.Rollup{Meters: map[string]float64{"gpu_seconds": 20}, Jobs: 1, JobsSucceeded: 1})
	s.wantAlerts("acme", "BUDGET_EXCEEDED")
}

func fixtureEvent(s *site, gpuSeconds float64) doc {
	return s.job("acme", "job").Set("metrics", doc{"gpu_seconds": gpuSeconds})
}

func saveEventsFixture(t *testing.T) {
	s := newSite(t)
	s.tenant("acme", doc{"timezone": "America/New_York"})
	s.post("/v1/budget", doc{"tenant": "acme", "name": "gpu", "meter": "gpu_seconds", "period": "daily", "limit_units": 10, "action": "warn"})
	s.report(fixtureEvent(s, 12.5))
	s.wantAlerts("acme", "BUDGET_EXCEEDED")
	programs, err := launch.FindPostgres()
	s.must(err)
	dump, err := exec.CommandContext(t.Context(), filepath.Join(programs, "pg_dump"), "--no-owner", "--no-privileges", "--inserts", s.config.Postgres).Output()
	s.must(err)
	// Comments, blank lines, and commands that only psql knows.
	s.must(os.WriteFile(eventsFixturePath, regexp.MustCompile(`(?m)^(--.*|\\.*|)\n`).ReplaceAll(dump, nil), 0o600))
}
