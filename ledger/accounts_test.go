package ledger_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/quotaweir/quotaweir/policy"
)

func TestOrgsAndTenants(t *testing.T) {
	t.Parallel()
	r := newRig(t, rigOptions{clock: newRigClock("2026-02-10T12:00:00Z")})
	r.admin("POST /v1/orgs", `{"id": "acme", "name": "<script>'); DROP TABLE orgs; --"}`)
	r.has(r.admin("GET /v1/orgs/acme", ""), "name", `"<script>'); DROP TABLE orgs; --"`)
	r.has(r.admin("PATCH /v1/orgs/acme", `{"name": "Acme"}`), "name", `"Acme"`)
	r.has(r.admin("GET /v1/orgs", ""), "orgs.#.name", `["Acme"]`)

	r.has(r.admin("POST /v1/tenants", `{"id": "plain"}`), "[plan,timezone,cycle,cycle_start,cycle_end]",
		`["free","UTC","month","2026-02-01T00:00:00Z","2026-03-01T00:00:00Z"]`)
	if id := r.admin("POST /v1/tenants", `{}`).Get("id").Str; !strings.HasPrefix(id, "tenant_") {
		t.Errorf("the made-up id is %q", id)
	}
	late := r.admin("POST /v1/tenants", `{"id": "late", "org": "acme", "timezone": "America/New_York", "cycle_anchor": "2026-01-31", "values": {"free_units": 0.1}}`)
	r.has(late, "[cycle_start,cycle_end,values]", `["2026-01-31T05:00:00Z","2026-02-28T05:00:00Z",{"free_units":0.1}]`)
	r.clock.set("2026-03-01T00:00:00Z")
	r.has(r.admin("GET /v1/tenants/late", ""), "cycle_end", `"2026-03-31T04:00:00Z"`)

	r.has(r.admin("PATCH /v1/tenants/late", `{"plan": "pro"}`), "[org,plan,values]", `["acme","pro",{"free_units":0.1}]`)
	r.has(r.admin("GET /v1/tenants?org=acme", ""), "tenants.#.id", `["late"]`)
	r.has(r.admin("PATCH /v1/tenants/late", `{"org": "", "values": {}, "cycle": "week"}`), "[org,plan,values,cycle_end]", `["","pro",{},"2026-03-07T05:00:00Z"]`)

	r.has(r.admin("GET /v1/plans", ""), "plans.#.[name,max_keys,features]", `[["free",2,[]],["pro",0,["exports"]]]`)
	r.has(r.admin("GET /v1/whoami", ""), "[admin,tenant]", `[true,""]`)
	r.has(r.as(r.token("late", "write"), "GET /v1/whoami", ""), "[admin,tenant,scopes]", `[false,"late",["write"]]`)
}

func TestListsArePaged(t *testing.T) {
	t.Parallel()
	r := newRig(t, rigOptions{})
	r.tenant("t0", `, "plan": "pro"`)
	for i := range 3 {
		r.admin("POST /v1/orgs", `{}`)
		r.admin("POST /v1/tenants", `{}`)
		r.admin("POST /v1/tenants/t0/keys", `{}`)
		r.token("t0", "read")
		r.admin("POST /v1/quota", fmt.Sprintf(`{"tenant": "t0", "name": "m%d", "period": "daily", "hard_limit": 0}`, i))
		r.admin("POST /v1/budget", fmt.Sprintf(`{"tenant": "t0", "scope": "s%d", "period": "daily", "limit_units": 1}`, i))
		r.settle()
		r.check("cost=1", "tenant=t0")
	}
	r.settle()
	for path, list := range map[string]string{
		"orgs?": "orgs", "tenants?": "tenants", "plans?": "plans", "tenants/t0/keys?": "keys", "tokens?": "tokens", "tokens?tenant=t0&": "tokens",
		"quota?tenant=t0&": "quotas", "budget?tenant=t0&": "budgets", "denials?": "denials",
	} {
		var items []string
		for next := ""; len(items) < 10; {
			page := r.admin("GET /v1/"+path+"page_size=1&page_token="+next, "")
			r.has(page, list+".#", "1")
			items = append(items, page.Get(list+".0").Raw)
			if next = page.Get("next_page_token").Str; next == "" {
				break
			}
		}
		if len(items) < 2 {
			t.Errorf("%s has one page", path)
		}
		r.has(r.admin("GET /v1/"+path, ""), list, "["+strings.Join(items, ",")+"]")
	}
}

func TestBadInputNamesItsFieldAndStoresNothing(t *testing.T) {
	t.Parallel()
	r := newRig(t, rigOptions{})
	r.admin("POST /v1/orgs", `{"id": "o"}`)
	r.tenant("a", "")
	key := "/v1/tenants/a/keys/" + r.admin("GET /v1/tenants/a/keys", "").Get("keys.0.id").Str
	before := r.dump("")
	for _, c := range []struct {
		route, body string
		status      int
		message     string
	}{
		{"POST /v1/orgs", `{"id": "o"}`, 409, "id: "},
		{"POST /v1/orgs", `{"name": "a\u0000"}`, 400, "name: "},
		{"PATCH /v1/orgs/o", `{"id": "p"}`, 400, "id: cannot be changed"},
		{"PATCH /v1/orgs/p", `{"name": "p"}`, 404, "id: "},
		{"POST /v1/tenants", `{"id": "a"}`, 409, "id: "},
		{"POST /v1/tenants", `{"id": "b/c"}`, 400, "id: "},
		{"POST /v1/tenants", `{"id": "` + strings.Repeat("b", 129) + `"}`, 400, "id: "},
		{"POST /v1/tenants", `{"org": "nobody"}`, 400, "org: "},
		{"POST /v1/tenants", `{"plan": "gold"}`, 400, `plan: "gold" is not one of: free, pro`},
		{"POST /v1/tenants", `{"timezone": "Mars/Olympus"}`, 400, "timezone: "},
		{"POST /v1/tenants", `{"timezone": "Local"}`, 400, "timezone: "},
		{"POST /v1/tenants", `{"cycle": "year"}`, 400, "cycle: "},
		{"POST /v1/tenants", `{"cycle_anchor": "2026-02-30"}`, 400, "cycle_anchor: "},
		{"POST /v1/tenants", `{"values": {"fre_units": 1}}`, 400, "values.fre_units: "},
		{"POST /v1/tenants", `{"values": {"free_units": -1}}`, 400, "values.free_units: "},
		{"POST /v1/tenants", `{"values": {"free_units": "NaN"}}`, 400, "values.free_units: "},
		{"POST /v1/tenants", `{"values": {"hard_units": 19}}`, 400, "values.hard_units: the limit units would have a hard limit (19) below its quota (20)"},
		{"PATCH /v1/tenants/a", `{"values": {"free_units": 41}}`, 400, "values.free_units: "},
		{"PATCH /v1/tenants/a", `{"name": "new", "plan": "gold"}`, 400, "plan: "},
		{"PATCH /v1/tenants/a", `{}`, 400, "update_mask: "},
		{"PATCH /v1/tenants/b", `{"plan": "pro"}`, 404, "tenant: "},
		{"GET /v1/tenants/a%00", "", 400, "text must be"},
		{"GET /v1/tenants?page_token=!", "", 400, "page_token: "},
		{"GET /v1/tenants?page_size=-1", "", 400, "page_size: "},
		{"POST /v1/tenants/b/keys", `{}`, 404, "tenant: "},
		{"POST /v1/tenants/a/keys", `{"origins": ["example.com"]}`, 400, "origins: "},
		{"POST /v1/tenants/a/keys", `{"origins": ["https://example.com/app"]}`, 400, "origins: "},
		{"POST /v1/tenants/a/keys", `{"services": [""]}`, 400, "services: "},
		{"POST /v1/tenants/a/keys", `{"expires_at": "2020-01-01T00:00:00Z"}`, 400, "expires_at: "},
		{"PATCH " + key, `{"secret": "mine"}`, 400, "secret: cannot be changed"},
		{"POST " + key + ":rotate", `{"grace": "-1s"}`, 400, "grace: "},
		{"POST /v1/tenants/a/keys/none:disable", `{}`, 404, "id: "},
		{"POST /v1/tokens", `{"scopes": ["read"]}`, 400, "tenant: is required"},
		{"POST /v1/tokens", `{"tenant": "a"}`, 400, "scopes: "},
		{"POST /v1/tokens", `{"tenant": "a", "scopes": ["root"]}`, 400, "scopes: "},
		{"POST /v1/tokens", `{"tenant": "a", "deployment_id": "b", "scopes": ["read"]}`, 400, "deployment_id: "},
		{"POST /v1/quota", `{"tenant": "a", "name": "m", "period": "hourly", "hard_limit": 1}`, 400, "period: "},
		{"POST /v1/quota", `{"tenant": "a", "name": "m", "period": "daily"}`, 400, "hard_limit: is required"},
		{"POST /v1/quota", `{"tenant": "a", "name": "m", "period": "daily", "hard_limit": 1e13}`, 400, "hard_limit: "},
		{"POST /v1/quota", `{"tenant": "a", "name": "m", "period": "daily", "hard_limit": 5, "soft_threshold": 6}`, 400, "hard_limit: 5 is below soft_threshold"},
		{"POST /v1/quota", `{"tenant": "a", "period": "daily", "hard_limit": 5}`, 400, "name: "},
		{"DELETE /v1/quota/m?tenant=a", "", 404, "name: "},
		{"POST /v1/budget", `{"tenant": "a", "period": "rolling_30d", "limit_units": 1}`, 400, "period: "},
		{"POST /v1/budget", `{"tenant": "a", "period": "daily", "limit_units": 1, "action": "delay"}`, 400, "action: "},
		{"POST /v1/budget", `{"tenant": "a", "period": "daily", "limit_units": 1, "action": "throttle"}`, 400, "rate: "},
		{"POST /v1/budget", `{"tenant": "a", "period": "daily", "limit_units": 1, "action": "throttle", "rate": 1, "per": "fortnight"}`, 400, "per: "},
		{"POST /v1/budget", `{"tenant": "a", "period": "daily", "limit_units": 1, "action": "fallback_model"}`, 400, "fallback_model: "},
		{"POST /v1/budget", `{"tenant": "a", "period": "daily", "limit_units": 1, "action": "warn", "concurrency": 2}`, 400, "concurrency: "},
		{"POST /v1/budget", `{"tenant": "a", "meter": "spend", "period": "daily", "limit_units": 1, "action": "fallback_model", "fallback_model": "tiny"}`, 400, "fallback_model: "},
		{"GET /v1/limits/effective", "", 400, "tenant: is required"},
		{"GET /v1/usage?tenant=b", "", 404, "tenant: "},
		{"GET /v1/usage?tenant=a&limit_name=burst", "", 404, "limit_name: "},
		{"GET /v1/usage?tenant=a&meter=gpu_seconds", "", 404, "meter: "},
		{"GET /v1/usage?tenant=a&from=yesterday", "", 400, "from: "},
		{"GET /v1/usage?tenant=a&from=2026-02-02&to=2026-02-01", "", 400, "from: "},
		{"GET /v1/usage/daily?tenant=a&format=xls", "", 400, "format: "},
	} {
		r.refused(rigAdmin, c.route, c.body, c.status, c.message)
	}
	if after := r.dump(""); after != before {
		t.Errorf("the database was\n%s\nand is now\n%s", before, after)
	}
	// A hard limit may equal the free one.
	r.admin("PATCH /v1/tenants/a", `{"values": {"hard_units": 20}}`)
}

func TestPlanThatLeftThePolicyIsTheFirst(t *testing.T) {
	t.Parallel()
	r := newRig(t, rigOptions{})
	r.tenant("a", `, "plan": "pro"`)
	set, err := policy.Parse("policy.yaml", []byte(strings.Replace(rigPolicy, "name: pro", "name: team", 1)))
	r.must(err)
	r.must(r.engine.SetPolicy(set))
	r.has(r.admin("PATCH /v1/tenants/a", `{"name": "A"}`), "plan", `"pro"`)
	r.has(r.admin("GET /v1/limits/effective?tenant=a", ""), `[plan,limits.#(name=="units").limit]`, `["free",20]`)
}

func TestRoutesSayWhatToSetWithoutPostgres(t *testing.T) {
	t.Parallel()
	r := newRig(t, rigOptions{off: true})
	r.refused("", "GET /v1/usage/daily?tenant=a", "", http.StatusNotImplemented, "the ledger is off: start quotaweir serve with --postgres")
	for _, method := range ledgerMethods(t, r) {
		if _, err := r.invoke(rigAdmin, method, nil); err == nil || !strings.Contains(err.Error(), "--postgres") {
			t.Errorf("%s: %v", method.FullName(), err)
		}
	}
	r.decides("allow none", "cost=1", "tenant=a")
}
