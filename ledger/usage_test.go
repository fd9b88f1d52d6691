package ledger_test

import (
	"net/http"
	"net/url"
	"strings"
	"testing"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/ratelimit"
)

func TestValidOverAndLimited(t *testing.T) {
	t.Parallel()
	r := newRig(t, rigOptions{})
	key := "access_key=" + r.tenant("a", "")
	other := r.admin("POST /v1/tenants/a/keys", `{}`)
	r.admin("POST /v1/quota", `{"tenant": "a", "name": "cost", "period": "monthly", "hard_limit": 1000}`)
	r.settle()
	r.totals("tenant=a", "[0,0,0]")

	r.decides("allow none", "cost=16", key)
	r.decides("allow warn", "cost=5", "access_key="+other.Get("secret").Str)
	r.decides("allow warn", "cost=16", key)
	r.decides("deny over_limit", "cost=5", key)
	r.counted("a", "units", "37")
	r.decides("allow warn", "cost=3", key)
	r.decides("deny forbidden", "cost=1", key, "feature=exports")
	r.settle()

	r.totals("tenant=a", "[20,20,5]")
	r.totals("deployment_id=a&meter=cost", "[20,20,5]")
	r.totals("tenant=a&key_id="+other.Get("id").Str, "[4,1,0]")
	r.totals("tenant=a&limit_name=quota:cost", "[40,0,5]")
	r.has(r.admin("GET /v1/denials?tenant=a", ""), "denials", `[{"domain":"api","limit_name":"units","requests":1}]`)
	if got := r.column(`SELECT concat_ws(' ', tenant, feature, requests::int) FROM feature_refusals`); len(got) != 1 || got[0] != "a exports 1" {
		t.Errorf("the refusals of features are %q", got)
	}

	_, err := r.engine.Report(t.Context(), &ratelimit.Report{
		Attributes: policy.Attributes{{Name: "tenant", Value: "a"}}, Usage: ratelimit.Usage{"cost": 22 * amount.One}, Refund: true,
	})
	r.must(err)
	r.settle()
	r.totals("tenant=a", "[18,0,5]")

	r.clock.set("2026-04-01T00:00:00Z")
	r.totals("tenant=a", "[0,0,0]")
	r.totals("tenant=a&to=2026-04-01", "[18,0,5]")
}

func TestTotalsAreExact(t *testing.T) {
	t.Parallel()
	r := newRig(t, rigOptions{policy: "{domain: api, limits: [{name: bytes, key: [tenant], quota: 9000000000000, per: month, record: true}]}"})
	for _, tenant := range []string{"a", "b"} {
		r.tenant(tenant, "")
		r.check("cost=8999999999999", "tenant="+tenant)
		r.settle()
		r.check("cost=0.000001", "tenant="+tenant)
		r.settle()
	}
	r.has(r.admin("GET /v1/usage?tenant=a", ""), "exact.valid", `"8999999999999.000001"`)
	r.has(r.admin("GET /v1/usage", ""), "exact.valid", `"17999999999998.000002"`)
}

func TestSeriesFollowTheTenantsZone(t *testing.T) {
	t.Parallel()
	r := newRig(t, rigOptions{clock: newRigClock("2026-03-01T12:00:00Z")})
	r.tenant("a", `, "timezone": "America/New_York"`)
	// 8 March has 23 hours there.
	for _, at := range []string{"2026-03-08T04:59:59Z", "2026-03-08T05:00:00Z", "2026-03-08T05:59:00Z", "2026-03-09T03:59:59Z", "2026-03-09T04:00:00Z", "2026-03-12T12:00:00Z"} {
		r.clock.set(at)
		r.check("cost=9", "tenant=a")
	}
	r.settle()
	r.has(r.admin("GET /v1/usage/daily?tenant=a", ""), "points.#.[date,valid,over,limited]",
		`[["2026-03-07",9,0,0],["2026-03-08",11,16,0],["2026-03-09",0,0,9],["2026-03-12",0,0,9]]`)
	r.has(r.admin("GET /v1/usage/hourly?tenant=a&from=2026-03-08&to=2026-03-09", ""), "points.#.[start,valid,over]",
		`[["2026-03-08T05:00:00Z",11,7],["2026-03-09T03:00:00Z",0,9]]`)
	r.has(r.admin("GET /v1/usage/daily?tenant=a&from=2025-01-01T00:00:00+01:00&to=2025-02-01", ""), "points", `[]`)

	page := r.admin("GET /v1/usage/daily?tenant=a&page_size=2", "")
	r.has(page, "points.#.date", `["2026-03-07","2026-03-08"]`)
	page = r.admin("GET /v1/usage/daily?tenant=a&page_size=2&page_token="+page.Get("next_page_token").Str, "")
	r.has(page, "[points.#.date,next_page_token]", `[["2026-03-09","2026-03-12"],""]`)

	want := "tenant,key_id,limit_name,meter,start,valid,over,limited\na,,units,cost,2026-03-08T00:00:00-05:00,11,16,0\n"
	if _, got := r.send(rigAdmin, "GET /v1/usage/daily?tenant=a&from=2026-03-08&to=2026-03-09&format=csv", ""); got != want {
		t.Errorf("the CSV is\n%s", got)
	}
}

func TestCycleThatStartsWithinAnHourIsSplitThere(t *testing.T) {
	t.Parallel()
	r := newRig(t, rigOptions{clock: newRigClock("2026-03-31T18:29:59Z")})
	r.tenant("a", `, "timezone": "Asia/Kolkata"`)
	r.check("cost=3", "tenant=a")
	r.clock.set("2026-03-31T18:30:00Z")
	r.check("cost=4", "tenant=a")
	r.settle()
	r.totals("tenant=a", "[4,0,0]")
	r.totals("tenant=a&to=2026-04-01", "[3,0,0]")
}

func TestAnyTenantTextIsCountedAndStaysText(t *testing.T) {
	t.Parallel()
	r := newRig(t, rigOptions{})
	formula := `=HYPERLINK("x"),1`
	for _, tenant := range []string{formula, "nul\x00", "bad\xff", strings.Repeat("é", 9000)} {
		r.decides("allow none", "cost=1", "tenant="+tenant)
	}
	r.settle()
	r.totals("", "[4,0,0]")

	request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, "http://"+r.server.HTTPAddr()+"/v1/usage/hourly?tenant="+url.QueryEscape(formula), nil)
	r.must(err)
	request.Header = http.Header{"Authorization": {"Bearer " + rigAdmin}, "Accept": {"text/csv"}}
	response, err := http.DefaultClient.Do(request)
	r.must(err)
	defer response.Body.Close()
	if got := response.Header.Get("Content-Type"); got != "text/csv; charset=utf-8" {
		t.Errorf("Accept: text/csv gives %s", got)
	}
	if _, got := r.send(rigAdmin, "GET /v1/usage/hourly?format=csv&tenant="+url.QueryEscape(formula), ""); !strings.HasSuffix(got, "\n\"'=HYPERLINK(\"\"x\"\"),1\",,units,cost,2026-03-10T12:00:00Z,1,0,0\n") {
		t.Errorf("the CSV is\n%s", got)
	}
}

func TestPageOfASeriesHasPointsAndRollupsOfTheSameHours(t *testing.T) {
	t.Parallel()
	r := newRig(t, rigOptions{})
	r.tenant("a", "")
	for _, at := range []string{"2026-03-10T13:00:00Z", "2026-03-10T16:00:00Z"} {
		r.clock.set(at)
		r.check("cost=1", "tenant=a")
	}
	r.settle()
	r.column(`INSERT INTO rollups (tenant, period, start, node_id, agent_type, meters, jobs, succeeded, failed)
		SELECT 'a', 'hourly', timestamptz '2026-03-10T00:00:00Z' + hour * interval '1 hour', 'n', 't', '{"gpu_seconds": 1}', hour, 0, 0
		FROM generate_series(12, 15) hour RETURNING tenant`)
	next := ""
	for _, want := range []string{`[["2026-03-10T13:00:00Z"],[12,13]]`, `[[],[14,15]]`, `[["2026-03-10T16:00:00Z"],[]]`} {
		page := r.admin("GET /v1/usage/hourly?tenant=a&page_size=2&page_token="+next, "")
		r.has(page, "[points.#.start,rollups.#.jobs]", want)
		next = page.Get("next_page_token").Str
	}
	if next != "" {
		t.Error("the last page has a next one")
	}
	r.has(r.admin("GET /v1/usage/hourly?tenant=a&meter=gpu_seconds", ""), "[limit_name,points,rollups.#]", `["",[],4]`)
}
