package ledger_test

import (
	"errors"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tidwall/gjson"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/ledger/internal/event/eventtest"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/ratelimit"
)

func TestAClosedStatementNeverChanges(t *testing.T) {
	t.Parallel()
	r := newRig(t, rigOptions{policy: booksPolicy})
	token := r.agent("a", "")
	r.ingest(token, r.cpu("a", "job", 4000))
	r.clock.set("2026-04-02T00:00:00Z")
	closed := r.close("a", "2026-03-31")
	r.has(gjson.Parse(closed), "[closed,lines.#.[limit_name,meter,valid,over,limited,late]]",
		`[true,[["cpu","cpu_seconds","4000","0","0","0"]]]`)

	before := r.dump("")
	for _, at := range []time.Time{r.clock.Now(), march(20, 0, 0)} {
		lower := r.cpu("a", "job", 3999).Set("observed_at", at)
		r.refused(token, "POST "+usageRoute, string(lower.Sign()), http.StatusConflict, "metrics: would lower")
	}
	if r.dump("") != before {
		t.Error("a refused correction stored something")
	}

	r.ingest(rigAdmin, r.cpu("a", "job", 0))
	r.stated("a", "cpu", "[4000/0/0] 0/0/-4000")
	r.ingest(token, eventtest.New("a", "late", march(30, 0, 0)).Set("metrics.cpu_seconds", 250))
	r.stated("a", "cpu", "[4000/0/0] 0/0/-3750")
	r.totals("tenant=a&from=2026-01-01", "[250,0,0]")

	// What came late stays with the cycle in which it came.
	r.clock.set("2026-05-01T00:00:00Z")
	r.stated("a", "cpu", "[4000/0/0] 0/0/-3750 -")
	r.close("a", "2026-04-01")
	r.stated("a", "cpu", "[4000/0/0] [0/0/-3750] -")
	listed := r.as(token, "GET /v1/statements", "").Get("statements.0").Raw
	if again := r.close("a", "2026-03-01"); again != closed || listed != strings.TrimSpace(closed) {
		t.Errorf("the statement was\n%s\nand is now\n%s\nor listed\n%s", closed, again, listed)
	}
}

func TestATenantMayLowerOnlyWhatIsStillOpen(t *testing.T) {
	t.Parallel()
	r := newRig(t, rigOptions{policy: booksPolicy})
	token := r.agent("a", "")
	r.ingest(token, r.cpu("a", "job", 1000))
	r.clock.set("2026-04-01T00:00:00Z")
	r.close("a", "2026-03-10")
	_, text := r.send(token, "POST "+usageRoute, string(signedArray(r.cpu("a", "job", 1100), r.cpu("a", "job", 999), r.cpu("a", "job", 1000))))
	r.has(gjson.Parse(text), "results.#.status", "[202,409,202]")
	r.stated("a", "cpu", "[1000/0/0] 0/0/0")
}

func TestClosingFirstDrainsWhatWasAdmitted(t *testing.T) {
	t.Parallel()
	r := newRig(t, rigOptions{clock: newRigClock("2026-03-31T23:59:59Z")})
	r.tenant("a", "")
	r.check("cost=15", "tenant=a")
	_, err := r.store.Drain(t.Context()) // the next rows wait behind this batch
	r.must(err)
	r.check("cost=15", "tenant=a")
	r.check("cost=15", "tenant=a")
	r.clock.add(time.Second)
	r.has(gjson.Parse(r.close("a", "2026-03-31")), "lines.#.[valid,over,limited]", `[["20","10","15"]]`)

	// A replica whose clock is behind admits one more.
	r.clock.add(-time.Second)
	r.check("cost=2", "tenant=a")
	r.settle()
	r.clock.add(time.Second)
	r.stated("a", "units", "[20/10/0] 0/0/2")
}

func TestBadStatementRequestsNameTheFieldAndStoreNothing(t *testing.T) {
	t.Parallel()
	r := newRig(t, rigOptions{policy: booksPolicy})
	r.agent("a", "")
	token := r.token("a", everyScope...)
	before := r.dump("")
	const closing = "POST /v1/statements:close"
	r.refused(token, closing, `{"tenant": "a", "date": "2026-02-01"}`, http.StatusForbidden, "this takes the admin token")
	r.refused(token, "GET /v1/usage/ranking", "", http.StatusForbidden, "this takes the admin token")
	for _, c := range []struct {
		route, body string
		status      int
		message     string
	}{
		{closing, `{"tenant": "a", "date": "2026-03-01"}`, 400, "date: is in a cycle that has not ended"},
		{closing, `{"tenant": "a", "date": "2027-01-01T00:00:00Z"}`, 400, "date: is in a cycle that has not ended"},
		{closing, `{"tenant": "a"}`, 400, "date: is required"},
		{closing, `{"tenant": "a", "date": "2026-02-30"}`, 400, "date: "},
		{closing, `{"tenant": "a", "date": "0001-01-01"}`, 400, "date: "},
		{closing, `{"date": "2026-02-01"}`, 400, "tenant: is required"},
		{closing, `{"tenant": "nobody", "date": "2026-02-01"}`, 404, "tenant: "},
		{"GET /v1/statements?tenant=nobody", "", 404, "tenant: "},
		{"GET /v1/statements?date=March", "", 400, "date: "},
		{"GET /v1/statements?group_by=node_id", "", 400, "group_by: "},
		{"GET /v1/statements?format=xml", "", 400, "format: "},
		{"GET /v1/statements?page_token=eA", "", 400, "page_token: "},
		{"GET /v1/statements?month=2026-02", "", 400, "month: is not a parameter"},
		{"GET /v1/jobs", "", 400, "tenant: is required"},
		{"GET /v1/jobs?tenant=a&status=done", "", 400, "status: "},
		{"GET /v1/jobs?tenant=a&from=2026-03-02&to=2026-03-01", "", 400, "from: "},
		{"GET /v1/jobs?tenant=a&page_token=eA", "", 400, "page_token: "},
		{"GET /v1/usage?tenant=a&start=2026-01-01", "", 400, "start: is not a parameter"},
		{"GET /v1/usage?tenant_id=a", "", 400, "tenant_id: is not a parameter"},
		{"GET /v1/usage/daily?Tenant=a", "", 400, "Tenant: is not a parameter"},
		{"GET /v1/alerts?tenant_id=a", "", 400, "tenant_id: is not a parameter"},
	} {
		r.refused(rigAdmin, c.route, c.body, c.status, c.message)
	}
	r.admin("GET /v1/usage?deploymentId=a&limitName=cpu", "")
	if r.dump("") != before {
		t.Error("something was stored")
	}
}

func TestStatementsOfAllTenantsInPagesAndAsCSV(t *testing.T) {
	t.Parallel()
	r := newRig(t, rigOptions{clock: newRigClock("2026-01-20T00:00:00Z")})
	r.check("cost=1", "tenant=early")
	r.check("cost=2", "tenant==no account")
	r.check("cost=3", "tenant=z")
	r.clock.set("2026-03-10T00:00:00Z")
	r.tenant("early", `, "cycle_anchor": "2026-01-15"`)
	r.tenant("idle", "")
	r.close("early", "2026-01-15")

	want := "=no account 01-01,=no account 02-01,=no account 03-01,early 01-15,early 02-15,idle 03-01,z 01-01,z 02-01,z 03-01"
	for _, size := range []int{1, 2, 3, 100} {
		var got []string
		for next, more := "", true; more; more = next != "" {
			page := r.admin(fmt.Sprintf("GET /v1/statements?page_size=%d&page_token=%s", size, next), "")
			for _, s := range page.Get("statements").Array() {
				got = append(got, s.Get("tenant").Str+" "+s.Get("from").Str[5:10])
			}
			next = page.Get("next_page_token").Str
		}
		if strings.Join(got, ",") != want {
			t.Errorf("pages of %d have %q", size, got)
		}
	}
	r.has(r.admin("GET /v1/statements?date=2026-02-01", ""), "statements.#.[tenant,closed]",
		`[["=no account",false],["early",true],["z",false]]`)
	want = `tenant,from,to,closed,domain,limit_name,meter,model,key_id,valid,over,limited,late
'=no account,2026-01-01T00:00:00Z,2026-02-01T00:00:00Z,false,api,units,cost,,,2,0,0,0
early,2026-01-15T00:00:00Z,2026-02-15T00:00:00Z,true,api,units,cost,,,1,0,0,0
z,2026-01-01T00:00:00Z,2026-02-01T00:00:00Z,false,api,units,cost,,,3,0,0,0
`
	if _, got := r.send(rigAdmin, "GET /v1/statements?format=csv", ""); got != want {
		t.Errorf("the CSV is\n%s", got)
	}
}

func TestSpendSplitsByModelAndKey(t *testing.T) {
	t.Parallel()
	r := newRig(t, rigOptions{policy: booksPolicy + `
  - {name: money, key: [tenant], meter: spend, quota: 100, per: cycle, record: true}`})
	token := r.agent("a", "")
	key := r.admin("POST /v1/tenants/a/keys", `{}`)
	r.settle()
	id, secret := key.Get("id").Str, "access_key="+key.Get("secret").Str
	r.check("input_tokens=1000000", secret, "model=large")
	r.check("input_tokens=1000000", secret, "model=small")
	r.check("spend=0.5", "tenant=a")
	r.ingest(token, r.cpu("a", "job", 0).Set("llm", doc{"model_name": "large", "tokens_out": 1000000}))
	r.settle()

	const usage = "GET /v1/usage?tenant=a&meter=spend"
	r.has(r.admin(usage+"&group_by=model", ""), "[valid,groups.#.[model,exact.valid]]", `[41.5,[["","0.5"],["large","40"],["small","1"]]]`)
	r.has(r.admin(usage+"&group_by=key_id", ""), "groups.#.[key_id,valid]", `[["",30.5],["`+id+`",11]]`)
	r.has(r.admin(usage+"&model=large&key_id="+id, ""), "valid", "10")
	r.has(r.admin("GET /v1/usage/daily?tenant=a&meter=spend&model=large", ""), "points.#.valid", "[40]")

	split := func(want string) {
		t.Helper()
		r.has(r.admin("GET /v1/statements?tenant=a&group_by=model,key_id", ""), "statements.#.lines.#.[model,key_id,valid,late]", want)
	}
	march := `[["","","0.5","0"],["large","","30","0"],["large","` + id + `","10","0"],["small","` + id + `","1","0"]]`
	split("[" + march + "]")
	r.clock.set("2026-04-01T00:00:00Z")
	r.close("a", "2026-03-10")
	r.ingest(rigAdmin, r.cpu("a", "job", 0))
	split("[" + march + `,[["large","","0","-30"]]]`)
}

func TestJobsAreListedWithTheirUsage(t *testing.T) {
	t.Parallel()
	r := newRig(t, rigOptions{policy: booksPolicy})
	token := r.agent("a", "")
	job := func(id string, at time.Time) doc { return eventtest.New("a", id, at).Set("metrics.cpu_seconds", 0.1) }
	r.ingest(token, job("x", march(8, 1, 0)).Set("job.status", "running"), job("y y", march(9, 1, 0)).Set("node.node_id", "n2"),
		job("z", march(9, 1, 0)).Set("agent.agent_type", "tester").Set("job.status", "failed"))
	r.ingest(token, job("x", march(8, 1, 0)).Set("observed_at", march(10, 0, 0)).Set("metrics.cpu_seconds", 8.000001))
	r.has(r.as(token, "GET /v1/jobs", ""), "jobs.#.[job_id,exact.cpu_seconds]", `[["job-z","0.1"],["job-y y","0.1"],["job-x","8.000001"]]`)
	for query, want := range map[string]string{
		"status=failed": `["z"]`, "status=running": `[]`, "node_id=n2": `["y y"]`, "agent_type=coder": `["y y","x"]`,
		"from=2026-03-10": `["x"]`, "to=2026-03-10": `["z","y y"]`,
	} {
		r.has(r.as(token, "GET /v1/jobs?"+query, ""), "jobs.#.correlation_id", want)
	}
	next := ""
	for _, want := range []string{`["z"]`, `["y y"]`, `["x"]`} {
		page := r.as(token, "GET /v1/jobs?page_size=1&page_token="+next, "")
		r.has(page, "jobs.#.correlation_id", want)
		next = page.Get("next_page_token").Str
	}
}

func TestTenantsAreRankedByHowOftenTheyPressedOnACap(t *testing.T) {
	t.Parallel()
	r := newRig(t, rigOptions{policy: "{domain: api, limits: [{name: day, key: [tenant], quota: 10, warn: 8, per: day, record: true}]}"})
	for _, tenant := range []string{"calm", "near", "often", "long-ago"} {
		r.tenant(tenant, "")
	}
	day := func(spends ...string) {
		for _, pair := range spends {
			tenant, cost, _ := strings.Cut(pair, " ")
			r.check("cost="+cost, "tenant="+tenant)
		}
		r.settle()
		for _, job := range r.ledger.Core().Jobs {
			r.must(job.Run(t.Context()))
		}
		r.clock.add(24 * time.Hour)
	}
	day("long-ago 11")
	r.clock.add(6 * 24 * time.Hour)
	day("calm 1", "near 9", "often 9", "often 9", "often 9")
	day("often 11")
	r.has(r.admin("GET /v1/usage/ranking", ""), "tenants.#.[tenant,neared,hit,denied]", `[["often",1,2,3],["near",1,0,0]]`)
	next := r.admin("GET /v1/usage/ranking?page_size=1", "").Get("next_page_token").Str
	r.has(r.admin("GET /v1/usage/ranking?page_token="+next, ""), "tenants.#.tenant", `["near"]`)
}

func TestPeriodsThatMeetAddUpOrAreRefused(t *testing.T) {
	t.Parallel()
	r := newRig(t, rigOptions{policy: booksPolicy + `
  - {name: calls, key: [tenant], quota: 1, per: day, record: true}`})
	for _, tenant := range [][2]string{{"a", ""}, {"india", `, "timezone": "Asia/Kolkata"`}} {
		token := r.agent(tenant[0], tenant[1])
		for i, at := range []time.Time{march(7, 9, 0), march(8, 9, 0), march(8, 12, 10), march(8, 15, 0), march(9, 9, 0)} {
			r.ingest(token, eventtest.New(tenant[0], fmt.Sprint(i), at).Set("metrics.cpu_seconds", 1<<i))
		}
	}
	for _, query := range []string{"daily", "total", "hourly", "total&group_by=node_id", "daily&node_id=node-1"} {
		for period, want := range map[string]float64{
			"from=2026-03-07&to=2026-03-08T12:00:00Z": 3, "from=2026-03-08T12:00:00Z&to=2026-03-10": 28,
			"from=2026-03-07&to=2026-03-08T12:30:00Z": 7, "from=2026-03-08T12:30:00Z&to=2026-03-10": 24,
			"from=2026-03-08T10:00:00Z&to=2026-03-08T13:00:00Z": 4,
		} {
			var sum float64
			for _, cpu := range r.admin("GET /v1/usage/rollups?tenant=a&period="+query+"&"+period, "").Get("rollups.#.meters.cpu_seconds").Array() {
				sum += cpu.Float()
			}
			if sum != want {
				t.Errorf("%s&%s has %v, want %v", query, period, sum, want)
			}
		}
	}
	r.refused(rigAdmin, "GET /v1/usage/rollups?tenant=india&from=2026-03-08T12:00:00Z", "", 400, "from: divides 2026-03-08")

	r.check("cost=2", "tenant=a")
	r.settle()
	r.clock.add(time.Hour)
	for _, route := range []string{"denials?", "usage?limit_name=calls&", "usage/hourly?limit_name=calls&"} {
		r.refused(rigAdmin, "GET /v1/"+route+"from=2026-03-10T12:28:00Z&to=2026-03-10T12:32:00Z", "", 400, "from: divides an hour")
		r.refused(rigAdmin, "GET /v1/"+route+"from=2026-03-10T12:00:00Z&to=2026-03-10T12:04:00Z", "", 400, "to: divides an hour")
	}
	r.refused(rigAdmin, "GET /v1/usage/rollups?tenant=a&from=2026-03-08T12:08:00Z&to=2026-03-08T12:12:00Z", "", 400, "from: divides an hour")
	r.has(r.admin("GET /v1/denials?from=2026-03-10T11:28:00Z&to=2026-03-10T13:30:00Z", ""), "denials.#.requests", "[1]")
}

func TestUsageThatRacesAClosingIsOnOneStatement(t *testing.T) {
	t.Parallel()
	r := newRig(t, rigOptions{policy: booksPolicy, clock: newRigClock("2026-04-01T00:00:00Z")})
	r.agent("a", "")
	const each = 30
	var (
		racers sync.WaitGroup
		closed [2]string
	)
	racers.Go(func() {
		for i := range each {
			event := eventtest.New("a", fmt.Sprint(i), march(31, 0, 0)).Set("metrics.cpu_seconds", 1)
			r.refused(rigAdmin, "POST "+usageRoute, string(event.Sign()), http.StatusAccepted, "")
		}
	})
	for n := range closed {
		racers.Go(func() {
			for i := range each {
				_, err := r.engine.Report(t.Context(), &ratelimit.Report{
					Attributes: policy.Attributes{{Name: "tenant", Value: "a"}}, Usage: ratelimit.Usage{"cpu_seconds": amount.One}, At: march(31, 0, 0),
				})
				if err := errors.Join(err, r.ledger.Step(t.Context(), "drain")); err != nil {
					t.Error(err)
				}
				if i == each/3 {
					_, closed[n] = r.send(rigAdmin, "POST /v1/statements:close", `{"tenant": "a", "date": "2026-03-31"}`)
				}
			}
		})
	}
	racers.Wait()
	r.settle()
	valid := int(gjson.Get(closed[0], "lines.0.valid").Int())
	r.stated("a", "cpu", fmt.Sprintf("[%d/0/0] 0/0/%d", valid, 3*each-valid))
	if closed[0] != closed[1] {
		t.Errorf("one closing gave %s, and the other %s", closed[0], closed[1])
	}
}
