package ledger_test

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/johannesboyne/gofakes3"
	"github.com/johannesboyne/gofakes3/backend/s3mem"

	pb "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
	"github.com/quotaweir/quotaweir/ledger"
	"github.com/quotaweir/quotaweir/ledger/internal/event/eventtest"
)

const readArchive = `
import duckdb, sys
print(*duckdb.execute("""SELECT count(*), sum(meters['cpu_seconds']), max(meters['big']), count(ended_at), count(DISTINCT tenant),
    epoch(min(event_time)) FROM read_parquet(?)""", [sys.argv[1]]).fetchone())`

func TestAnArchivedDayReadsBackAndAFailedUploadDropsNothing(t *testing.T) {
	t.Parallel()
	python := testenv.Need(t, "python")
	backend := s3mem.New()
	var (
		broken   atomic.Bool
		refusals atomic.Int64
	)
	s3 := gofakes3.New(backend).Server()
	bucket := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if broken.Load() {
			w.WriteHeader(http.StatusForbidden)
			refusals.Add(1)
			return
		}
		s3.ServeHTTP(w, r)
	}))
	t.Cleanup(bucket.Close)
	s := newSite(t, func(s *site) {
		s.config.Retention = ledger.Retention{Archive: "s3://usage/site", S3Endpoint: bucket.URL, S3AccessKey: "id", S3SecretKey: "secret"}
	})
	s.must(backend.CreateBucket("usage"))
	s.tenant("acme", doc{})
	s.tenant("other", doc{})
	var events []doc
	for i := range 100 {
		events = append(events, eventtest.New("acme", fmt.Sprint(i), march(8, 0, i)).Set("metrics.cpu_seconds", 0.100001))
	}
	s.report(append(events, s.job("acme", "young"))...)
	s.report(eventtest.New("other", "x", march(8, 12, 0)).Set("job.ended_at", nil).Set("job.status", "running").Set("metrics.big", 9e12))
	day := &pb.Rollup{
		Date: "2026-03-08", Start: marchStamp(8, 0), Meters: meterSums{"cpu_seconds": 10.0001},
		Jobs: 100, JobsSucceeded: 100, ActiveSeats: 1, ActiveNodes: 1, PeakConcurrentJobs: 1,
	}
	const query = "tenant=acme&from=2026-03-08&to=2026-03-09"
	s.wantRollups(query, day)

	s.pass(29 * 24 * time.Hour)
	broken.Store(true)
	s.restart()
	testenv.Eventually(t, "a refused upload", func() bool { return refusals.Load() > 0 })
	// The job ends with the expiry of members, so then it has done all that it will.
	testenv.Eventually(t, "the job to end", func() bool { return s.count("members") == 0 })
	if n := s.count("events"); n != 102 {
		t.Fatalf("%d events are left after a failed upload", n)
	}

	broken.Store(false)
	s.restart()
	testenv.Eventually(t, "the day to be dropped", func() bool { return s.count("events") == 1 && s.count("event_ids") == 1 })
	list, err := backend.ListBucket("usage", &gofakes3.Prefix{HasPrefix: true, Prefix: "site/day="}, gofakes3.ListBucketPage{})
	if err != nil || len(list.Contents) != 1 || !strings.HasPrefix(list.Contents[0].Key, "site/day=2026-03-08/") {
		t.Fatalf("the bucket has %v: %v", list, err)
	}
	object, err := backend.GetObject("usage", list.Contents[0].Key, nil)
	s.must(err)
	file, err := io.ReadAll(object.Contents)
	s.must(err)
	out, err := exec.Command(python, "-c", readArchive, testenv.Write(t, "day.parquet", string(file))).CombinedOutput()
	if want := fmt.Sprintf("101 10.000100 9000000000000.000000 100 2 %d.0\n", march(8, 0, 0).Unix()); string(out) != want {
		t.Errorf("DuckDB read %s (%v), want %s", out, err, want)
	}
	s.wantRollups(query, day)

	// A longer retention must not let an archived event count again.
	s.config.Retention.EventDays = 34
	s.restart()
	s.refused(s.tokens["acme"], usageRoute, events[0].Sign(), 400, "archived")

	s.pass(24 * 31 * 24 * time.Hour)
	s.restart()
	testenv.Eventually(t, "the rollups to expire", func() bool { return s.count("rollups")+s.count("days")+s.count("presence") == 0 })
}

func TestWithoutAnArchiveRawEventsStay(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.tenant("acme", doc{})
	s.report(s.job("acme", "a"))
	s.pass(60 * 24 * time.Hour)
	s.restart()
	testenv.Eventually(t, "retention to run", func() bool { return s.count("members") == 0 })
	if s.count("events") != 1 {
		t.Error("the event is gone")
	}
}

func TestHeadquartersAddsUpSourcesAndKeepsTheLatestRevision(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.tenant("acme", doc{})
	day := func(source string, revision int, cpu string) doc {
		return doc{"source": source, "days": []doc{{
			"date": "2026-03-09", "revision": revision, "meters": doc{"cpu_seconds": cpu, "ram_mb_peak": "7"}, "jobs": 2, "active_nodes": 1,
		}}}
	}
	const route = "/v1/ingest/rollups"
	token := s.tokens["acme"]
	s.refused(token, route, day("north", 2, "0.1"), 200, `"stored":1`)
	s.refused(token, route, day("north", 2, "0.1"), 200, `"stored":0`)
	s.refused(token, route, day("north", 1, "50"), 200, `"stored":0`)
	s.refused(token, route, day("south", 1, "0.2"), 200, `"stored":1`)
	s.refused(token, route, day("south", 2, "-1"), 400, "days[0].meters.cpu_seconds")
	s.refused(token, route, day("", 9, "1"), 400, "source")
	s.wantRollups("tenant=acme", &pb.Rollup{
		Date: "2026-03-09", Start: marchStamp(9, 0), Meters: meterSums{"cpu_seconds": 0.3, "ram_mb_peak": 7}, Jobs: 4, ActiveNodes: 2,
	})
}
