package ledger_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/quotaweir/quotaweir/policy"
)

func TestQuotaFollowsTheTenantsDay(t *testing.T) {
	t.Parallel()
	r := newRig(t, rigOptions{})
	r.tenant("a", `, "timezone": "Asia/Tokyo"`)
	r.tenant("b", "")
	r.admin("POST /v1/quota", `{"deployment_id": "a", "name": "gpu_seconds", "period": "daily", "hard_limit": 0.3, "soft_threshold": 0.5}`)
	r.settle()
	if d := r.check("gpu_seconds=0.1", "tenant=a"); len(d.Warnings) != 0 {
		t.Errorf("a third of the quota warns of %v", d.Warnings)
	}
	if d := r.check("gpu_seconds=0.2", "tenant=a"); fmt.Sprint(d.Verdict, d.Warnings) != "allow [quota:gpu_seconds]" {
		t.Errorf("the whole quota: %v with warnings %v", d.Verdict, d.Warnings)
	}
	r.decides("allow none", "gpu_seconds=5", "tenant=b")
	r.clock.set("2026-03-10T14:59:59Z")
	r.decides("deny over_limit", "gpu_seconds=0.1", "tenant=a")

	r.admin("POST /v1/quota", `{"tenant": "a", "name": "gpu_seconds", "period": "daily", "hard_limit": 0.4}`)
	r.counted("a", "quota:gpu_seconds", "0.3")
	r.clock.set("2026-03-10T15:00:00Z")
	r.decides("allow none", "gpu_seconds=0.4", "tenant=a")
	r.has(r.admin("GET /v1/quota?tenant=a", ""), "quotas.#.hard_limit", "[0.4]")

	r.admin("DELETE /v1/quota/gpu_seconds?deployment_id=a", "")
	r.settle()
	r.decides("allow none", "gpu_seconds=9", "tenant=a")
	r.totals("tenant=a&meter=gpu_seconds", "[0.7,0,0.1]")
}

func TestBudgetActions(t *testing.T) {
	t.Parallel()
	r := newRig(t, rigOptions{})
	r.tenant("a", "")
	writer := r.token("a", "write")
	for scope, settings := range map[string]string{
		"w": `"action": "warn"`, "t": `"action": "throttle", "rate": 1`, "f": `"action": "fallback_model", "fallback_model": "small"`, `"{b}: #`: `"action": "block"`,
	} {
		r.as(writer, "POST /v1/budget", fmt.Sprintf(`{"scope": %q, "period": "weekly", "limit_units": 10, %s}`, scope, settings))
	}
	r.settle()
	for scope, want := range map[string]string{"w": "allow warn", "t": "allow throttle", "f": "allow fallback_model", `"{b}: #`: "deny over_limit", "other": "allow none"} {
		r.decides("allow none", "cpu_seconds=10", "tenant=a", "model=large", "scope="+scope)
		r.decides(want, "cpu_seconds=1", "tenant=a", "model=large", "scope="+scope)
	}
	r.decides("deny over_limit", "cpu_seconds=1", "tenant=a", "scope=t")
	r.settle()
	r.totals("tenant=a&limit_name=budget:cpu_seconds-weekly-w", "[10,1,0]")

	// The same meter, period and scope name the same budget.
	r.as(writer, "POST /v1/budget", `{"scope": "w", "period": "weekly", "limit_units": 50}`)
	r.as(writer, "DELETE /v1/budget/cpu_seconds-weekly-t", "")
	r.has(r.admin("GET /v1/budget?tenant=a", ""), "budgets.#", "3")
	r.counted("a", "budget:cpu_seconds-weekly-w", "11")
	r.decides("allow none", "cpu_seconds=1", "tenant=a", "scope=t")
}

func TestTenantHasAtMostFiftyBudgets(t *testing.T) {
	t.Parallel()
	r := newRig(t, rigOptions{})
	r.tenant("a", "")
	budget := func(i int) string {
		return fmt.Sprintf(`{"tenant": "a", "name": "b%d", "period": "daily", "limit_units": 1}`, i)
	}
	for i := range 51 {
		r.admin("POST /v1/budget", budget(i%50))
	}
	r.refused(rigAdmin, "POST /v1/budget", budget(50), http.StatusBadRequest, "name: a tenant has at most 50 budgets")
}

func TestBudgetThatNoLongerFitsThePolicyLeavesTheQuota(t *testing.T) {
	t.Parallel()
	r := newRig(t, rigOptions{})
	r.tenant("a", "")
	r.admin("POST /v1/quota", `{"tenant": "a", "name": "gpu_seconds", "period": "monthly", "hard_limit": 1}`)
	r.as(r.token("a", "write"), "POST /v1/budget", `{"scope": "x", "meter": "spend", "period": "daily", "limit_units": 1, "action": "fallback_model", "fallback_model": "small"}`)
	set, err := policy.Parse("policy.yaml", []byte(strings.Replace(rigPolicy, "small:", "medium:", 1)))
	r.must(err)
	r.must(r.engine.SetPolicy(set))
	r.settle()
	r.decides("deny too_large", "gpu_seconds=2", "tenant=a")
}

func TestEffectiveLimitsNameTheirSources(t *testing.T) {
	t.Parallel()
	r := newRig(t, rigOptions{})
	key := r.tenant("a", "")
	r.decides("allow warn", "cost=25", "access_key="+key)
	r.admin("POST /v1/quota", `{"tenant": "a", "name": "gpu_seconds", "period": "rolling_30d", "hard_limit": 7}`)
	r.admin("POST /v1/budget", `{"tenant": "a", "name": "ci", "scope": "ci", "period": "monthly", "limit_units": 9, "action": "warn"}`)
	effective := r.as(r.token("a", "read"), "GET /v1/limits/effective", "")
	r.has(effective, "limits.#.[name,source,shape,limit,action]", `[["burst","policy","rate",100000,"block"],["units","plan","quota",20,"warn"],`+
		`["quota:gpu_seconds","quota","rolling",7,"block"],["budget:ci","budget","quota",9,"warn"],["max_keys","plan","cap",2,"block"]]`)
	r.has(effective, "limits.1.[hard_limit,used,remaining,overage,reset_at]", `[40,25,0,5,"2026-04-01T00:00:00Z"]`)
	r.has(effective, "limits.3.hard_limit", "")

	r.admin("PATCH /v1/tenants/a", `{"plan": "pro", "values": {"hard_units": 5000}}`)
	r.has(r.admin("GET /v1/limits/effective?tenant=a", ""), "[plan,features,values.free_units,limits.1.[source,limit,hard_limit,used]]",
		`["pro",["exports"],1000,["override",1000,5000,25]]`)
}
