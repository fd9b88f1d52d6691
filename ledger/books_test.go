package ledger_test

import (
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
	"github.com/quotaweir/quotaweir/ledger"
	"github.com/quotaweir/quotaweir/ledger/internal/event/eventtest"
)

func TestAJobIsBilledOnceWhateverBefallsItsCounter(t *testing.T) {
	t.Parallel()
	r := newRig(t, rigOptions{policy: booksPolicy + `
  - {name: rate, key: [tenant], meter: cpu_seconds, rate: 100, per: second, record: true}
  - {name: minute, key: [tenant], meter: cpu_seconds, quota: 600, per: minute, record: true}
  - {name: rolling, key: [tenant], meter: cpu_seconds, quota: 1050, per: 1d, rolling: true, record: true}`})
	token := r.agent("a", `, "values": {"cpu": 1000}`)
	r.ingest(token, r.cpu("a", "job", 1000))
	r.reset("a", "cpu")
	r.reset("a", "rolling")
	r.clock.add(2 * time.Hour)
	r.ingest(token, r.cpu("a", "job", 1100))
	r.settle()
	r.counted("a", "cpu", "100")
	for limit, want := range map[string]string{"cpu": "1000/100/0", "rate": "1100/0/0", "minute": "700/400/0", "rolling": "1050/50/0"} {
		r.stated("a", limit, want)
	}
	r.ingest(token, r.cpu("a", "job", 0))
	for _, limit := range []string{"cpu", "rate", "minute", "rolling"} {
		r.stated("a", limit, "0/0/0")
	}
}

func TestARiseLandsAtItsTimeAndAFallGoesBackNewestFirst(t *testing.T) {
	t.Parallel()
	r := newRig(t, rigOptions{policy: booksPolicy})
	token := r.agent("a", "")
	r.ingest(token, r.cpu("a", "job", 1000))
	r.clock.set("2026-04-01T00:00:00Z")
	r.ingest(token, r.cpu("a", "job", 1100))
	r.stated("a", "cpu", "1000/0/0 100/0/0")
	r.ingest(token, r.cpu("a", "job", 1040))
	r.stated("a", "cpu", "1000/0/0 40/0/0")
	r.ingest(token, r.cpu("a", "job", 700), r.cpu("a", "job", 750))
	r.stated("a", "cpu", "700/0/0 50/0/0")
	r.counted("a", "cpu", "50")
	kept := r.column(`SELECT meters ->> 'cpu_seconds' FROM superseded_events ORDER BY at`)
	if strings.Join(kept, " ") != "1000 1100 1040 700" {
		t.Errorf("the earlier versions are %v", kept)
	}
}

func TestAFallTakesBackOnlyWhatItsJobWasCharged(t *testing.T) {
	t.Parallel()
	r := newRig(t, rigOptions{policy: booksPolicy})
	token := r.agent("a", "")
	r.ingest(token, r.cpu("a", "early", 1000))
	r.admin("POST /v1/quota", `{"tenant": "a", "name": "new", "meter": "cpu_seconds", "period": "monthly", "hard_limit": 9000}`)
	r.ingest(token, r.cpu("a", "other", 300))
	for _, step := range [][2]int{{400, 300}, {450, 350}, {430, 330}, {0, 300}} {
		r.ingest(token, r.cpu("a", "early", float64(step[0])))
		r.stated("a", "quota:new", fmt.Sprint(step[1], "/0/0"))
		r.counted("a", "quota:new", strconv.Itoa(step[1]))
	}
	r.admin("DELETE /v1/quota/new?tenant=a", "")
	r.ingest(token, r.cpu("a", "other", 120))
	r.stated("a", "quota:new", "120/0/0")

	// A job that changes its scope takes its usage along.
	r.admin("POST /v1/budget", `{"tenant": "a", "name": "ci", "scope": "ci", "period": "daily", "limit_units": 100}`)
	r.ingest(token, r.cpu("a", "other", 130).Set("job.meta.scope", "ci"))
	r.stated("a", "budget:ci", "100/30/0")
	r.ingest(token, r.cpu("a", "other", 130))
	r.stated("a", "budget:ci", "0/0/0")
	r.stated("a", "cpu", "130/0/0")
}

func TestOverFollowsTheTotalOfRequestsAndEventsAndOfAnOrg(t *testing.T) {
	t.Parallel()
	r := newRig(t, rigOptions{policy: booksPolicy + `
  - {name: org, key: [org], meter: cpu_seconds, quota: 6000, per: month, over: {action: warn}, record: true}`})
	r.admin("POST /v1/orgs", `{"id": "o"}`)
	a, b := r.agent("a", `, "org": "o"`), r.agent("b", `, "org": "o"`)
	r.check("cpu_seconds=4900", "tenant=a") // still in the backlog
	r.ingest(a, r.cpu("a", "job", 300))
	r.ingest(b, r.cpu("b", "job", 1000))
	r.settle()
	r.stated("a", "cpu", "5000/200/0")
	r.stated("b", "org", "800/200/0")

	// After an upgrade, a correction must not leave more over than there ever was, or less than none.
	r.admin("PATCH /v1/tenants/a", `{"values": {"cpu": 9000}}`)
	r.ingest(a, r.cpu("a", "later", 2000))
	r.ingest(a, r.cpu("a", "job", 0))
	r.stated("a", "cpu", "6900/0/0")
}

func TestEventsAreBilledWhileTheStoreIsAway(t *testing.T) {
	t.Parallel()
	server := testenv.StartRedis(t)
	r := newRig(t, rigOptions{policy: booksPolicy, store: rigRedis(t, server.URL())})
	token := r.agent("a", "")
	r.ingest(token, r.cpu("a", "first", 70))
	server.Stop()
	r.admin("POST /v1/quota", `{"tenant": "a", "name": "new", "meter": "cpu_seconds", "period": "monthly", "hard_limit": 10}`)
	r.ingest(token, r.cpu("a", "job", 30))
	r.stated("a", "quota:new", "10/20/0")
	r.clock.set("2026-04-01T00:00:00Z")
	r.refused(rigAdmin, "POST /v1/statements:close", `{"tenant": "a", "date": "2026-03-01"}`, http.StatusServiceUnavailable, "the store")
	r.clock.set("2026-03-11T00:00:00Z")

	server.Start()
	testenv.Eventually(t, "the moves to be made", func() bool {
		return errors.Join(r.ledger.Step(t.Context(), "count events"), r.ledger.Step(t.Context(), "drain")) == nil
	})
	r.counted("a", "cpu", "100")
	r.counted("a", "quota:new", "30")
	r.stated("a", "cpu", "100/0/0")
}

func TestALongJobsPostingsStayBoundedAndExact(t *testing.T) {
	t.Parallel()
	r := newRig(t, rigOptions{policy: booksPolicy, clock: newRigClock("2026-03-31T20:00:00Z")})
	token := r.agent("a", "")
	for batch := range 8 {
		var versions []doc
		for i := range 200 {
			llm := doc{"model_name": []string{"large", "small"}[i%2]} // each version is a layer of its own
			versions = append(versions, r.cpu("a", "job", float64(batch*200+i+1)).Set("llm", llm))
		}
		r.ingest(token, versions...)
		r.clock.add(2 * time.Hour)
	}
	r.stated("a", "cpu", "400/0/0 1200/0/0")
	if n, _ := strconv.Atoi(r.column(`SELECT jsonb_array_length(convert_from(postings, 'UTF8')::jsonb)::text FROM event_ids`)[0]); n > 1000 {
		t.Errorf("the job has %d postings", n)
	}
	r.ingest(token, r.cpu("a", "job", 350))
	r.stated("a", "cpu", "350/0/0 0/0/0")
}

func TestHugeEventsAreBilledExactly(t *testing.T) {
	t.Parallel()
	r := newRig(t, rigOptions{policy: booksPolicy})
	token := r.agent("a", "")
	r.ingest(token, r.cpu("a", "x", 9e12), r.cpu("a", "y", 9e12), r.cpu("a", "z", 6000))
	r.stated("a", "cpu", "5000/18000000001000/0")
	r.ingest(token, r.cpu("a", "x", 0), r.cpu("a", "y", 0))
	r.stated("a", "cpu", "5000/1000/0")
}

func TestANewTimeZoneStartsWithTheNextCycle(t *testing.T) {
	t.Parallel()
	r := newRig(t, rigOptions{policy: booksPolicy})
	r.agent("a", "")
	r.admin("POST /v1/quota", `{"tenant": "a", "name": "own", "meter": "cpu_seconds", "period": "monthly", "hard_limit": 100}`)
	r.settle()
	r.decides("allow none", "cpu_seconds=100", "tenant=a")
	r.has(r.admin("PATCH /v1/tenants/a", `{"timezone": "America/New_York"}`), "[timezone,cycle_start,cycle_end]",
		`["America/New_York","2026-03-01T00:00:00Z","2026-04-01T00:00:00Z"]`)
	r.settle()
	r.counted("a", "cpu", "100")
	r.decides("deny over_limit", "cpu_seconds=1", "tenant=a")

	// The hours between the two midnights have no quota of their own.
	r.clock.set("2026-04-01T01:00:00Z")
	r.decides("allow none", "cpu_seconds=100", "tenant=a")
	r.must(r.ledger.Step(t.Context(), "turn cycles"))
	r.clock.set("2026-04-01T05:00:00Z")
	r.settle()
	r.decides("deny over_limit", "cpu_seconds=1", "tenant=a")
	r.has(r.admin("GET /v1/statements?tenant=a", ""), "statements.#.[to,timezone,lines.0.valid]",
		`[["2026-04-01T00:00:00Z","UTC","100"],["2026-05-01T04:00:00Z","America/New_York","100"]]`)
	r.has(r.admin("GET /v1/usage/rollups?tenant=a", ""), "timezone", `"America/New_York"`)
}

func TestAMovedAnchorEndsTheOpenCycleEarly(t *testing.T) {
	t.Parallel()
	r := newRig(t, rigOptions{policy: booksPolicy})
	token := r.agent("a", "")
	r.ingest(token, r.cpu("a", "before", 10))
	r.clock.set("2026-03-10T12:40:00Z")
	r.has(r.admin("PATCH /v1/tenants/a", `{"cycle_anchor": "2026-03-05"}`), "[cycle_start,cycle_end]",
		`["2026-03-10T12:40:00Z","2026-04-05T00:00:00Z"]`)
	r.ingest(token, r.cpu("a", "after", 7))
	r.close("a", "2026-03-09")
	r.has(r.admin("PATCH /v1/tenants/a", `{"cycle_anchor": "2026-03-20"}`), "cycle_end", `"2026-03-20T00:00:00Z"`)
	r.counted("a", "cpu", "7")
	r.totals("tenant=a", "[7,0,0]")
	r.clock.set("2026-03-20T00:00:00Z")
	r.stated("a", "cpu", "[10/0/0] 7/0/0 -")
}

func TestARecordedMinuteIsKeptForUnderTwoHours(t *testing.T) {
	t.Parallel()
	server := testenv.StartRedis(t)
	r := newRig(t, rigOptions{
		policy: "{domain: api, limits: [{name: minute, key: [tenant], meter: cpu_seconds, quota: 9, per: minute, record: true}]}",
		store:  rigRedis(t, server.URL()),
	})
	token := r.agent("a", "")
	r.check("cpu_seconds=1", "tenant=a")
	r.clock.add(time.Minute)
	r.ingest(token, r.cpu("a", "job", 1))
	keys := server.Client().Keys(t.Context(), "*minute*").Val()
	for _, key := range keys {
		if life := server.Client().TTL(t.Context(), key).Val(); life <= 0 || life >= 2*time.Hour {
			t.Errorf("%s lives for %v", key, life)
		}
	}
	if len(keys) != 2 {
		t.Errorf("the counters are %q", keys)
	}
}

func TestRowsThatAnOlderLedgerSetAsideAreCountedOnce(t *testing.T) {
	t.Parallel()
	r := newRig(t, rigOptions{policy: booksPolicy})
	r.agent("a", "")
	r.check("cpu_seconds=12", "tenant=a", "model=large")
	batches, err := r.store.Drain(t.Context())
	r.must(err)
	row := batches[0].Rows[0]
	r.column(`INSERT INTO unread_rows (batch, name, within, past) VALUES ('b', $1, $2, 0), ('b', '9:later', 1, 0) RETURNING batch`,
		[]byte(row.Name), int64(row.Within/amount.One))
	r.must(r.store.Ack(t.Context(), batches[0].ID))

	r.clock.set("2026-04-01T00:00:00Z")
	r.close("a", "2026-03-10")
	r.settle()
	r.stated("a", "cpu", "[12/0/0] -")
	r.totals("tenant=a&to=2026-04-01&model=large", "[12,0,0]")
	if left := r.column(`SELECT convert_from(name, 'UTF8') FROM unread_rows`); len(left) != 1 || left[0] != "9:later" {
		t.Errorf("set aside are %q", left)
	}
}

func TestTheManualsQueryOfTheArchiveLeavesOutSupersededVersions(t *testing.T) {
	t.Parallel()
	python, folder := testenv.Need(t, "python"), t.TempDir()
	s := newSite(t, func(s *site) { s.config.Retention = ledger.Retention{Archive: folder} })
	s.tenant("acme", doc{})
	version := func(at time.Time, cpu int) doc {
		return eventtest.New("acme", "job", at).Set("metrics.cpu_seconds", cpu)
	}
	s.report(version(march(8, 1, 0), 1), version(march(8, 2, 0), 20))
	s.report(version(march(9, 1, 0), 300))
	s.pass(31 * 24 * time.Hour)
	s.restart()
	testenv.Eventually(t, "the days to be archived", func() bool { return s.count("events")+s.count("superseded_events") == 0 })
	for files, want := range map[string]string{"*/*.parquet": "1 300.000000 ", "superseded/*/*.parquet": "2 21.000000 "} {
		out, err := exec.Command(python, "-c", readArchive, filepath.Join(folder, files)).CombinedOutput()
		if !strings.HasPrefix(string(out), want) {
			t.Errorf("in %s DuckDB read %s (%v), want %s", files, out, err, want)
		}
	}
}

func TestAnEventWaitsForThePriceCatalogue(t *testing.T) {
	t.Parallel()
	silent := httptest.NewTLSServer(http.NotFoundHandler())
	t.Cleanup(silent.Close)
	r := newRig(t, rigOptions{policy: "domain: api\nllm: {catalog: '" + silent.URL + `'}
limits: [{name: money, key: [tenant], meter: spend, quota: 1, per: day, record: true}]`})
	event := r.cpu("a", "job", 1).Set("llm", doc{"model_name": "m", "tokens_in": 1}).Sign()
	r.refused(r.agent("a", ""), "POST "+usageRoute, string(event), http.StatusServiceUnavailable, "the price catalogue")
}

func TestWhatAnOlderLedgerQueuedIsBilledBeforeAClosing(t *testing.T) {
	t.Parallel()
	r := newRig(t, rigOptions{policy: booksPolicy, clock: newRigClock("2026-04-01T00:00:00Z")})
	r.agent("a", "")
	r.column(`INSERT INTO charges (tenant, domain, reports) VALUES
		('a', 'api', '[{"at": "2026-03-31T23:00:00Z", "usage": {"cpu_seconds": 40}}]'),
		('a', 'api', '[{"at": "2026-03-31T23:00:00Z", "refund": true, "usage": {"cpu_seconds": 15}}]') RETURNING tenant`)
	r.close("a", "2026-03-31")
	r.stated("a", "cpu", "[25/0/0] -")
}
