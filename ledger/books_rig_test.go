package ledger_test

import (
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/quotaweir/quotaweir/ledger/internal/event/eventtest"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/ratelimit"
)

// booksPolicy has a quota of 5,000 CPU seconds a cycle, past which it only warns.
const booksPolicy = `
domain: api
access_keys: {header: x-access-key}
prices: {large: {input: 10, output: 30}, small: {input: 1, output: 2}}
plans:
  - {name: free, values: {cpu: 5000}}
limits:
  - {name: cpu, key: [tenant], meter: cpu_seconds, quota: plan.cpu, per: cycle, over: {action: warn}, record: true}
`

// agent creates a tenant with more fields and a signing key, and returns a token for its events.
func (r *rig) agent(tenant, more string) string {
	r.t.Helper()
	r.admin("POST /v1/tenants", fmt.Sprintf(`{"id": %q %s}`, tenant, more))
	r.admin("POST /v1/tenants/"+tenant+"/signing-keys",
		fmt.Sprintf(`{"key_id": %q, "public_key": %q}`, eventtest.KeyID, eventtest.PublicKey(tenant)))
	r.settle()
	return r.token(tenant, "ingest:usage", "read")
}

// cpu returns a job's event with its total so far, dated now.
func (r *rig) cpu(tenant, job string, seconds float64) doc {
	r.clock.add(time.Millisecond)
	return eventtest.New(tenant, job, r.clock.Now()).Set("metrics.cpu_seconds", seconds)
}

// ingest posts events that must all be accepted.
func (r *rig) ingest(token string, events ...doc) {
	r.t.Helper()
	status, text := r.send(token, "POST "+usageRoute, string(signedArray(events...)))
	if status != http.StatusAccepted || strings.Count(text, `"status":202`) != len(events) {
		r.t.Fatalf("not accepted: %d %.500s", status, text)
	}
}

func (r *rig) reset(tenant, limit string) {
	r.t.Helper()
	r.must(r.engine.Reset(r.t.Context(), ratelimit.Counter{Limit: limit, Key: policy.Attributes{{Name: "tenant", Value: tenant}}}))
}

// stated wants valid, over and late of one limit on each of a tenant's statements, as "1000/0/0 - 100/0/0".
// A closed one is in brackets.
func (r *rig) stated(tenant, limit, want string) {
	r.t.Helper()
	if got := r.statements(tenant, limit); got != want {
		r.t.Errorf("the statements of %s have %s for %s, want %s", tenant, got, limit, want)
	}
}

func (r *rig) statements(tenant, limit string) string {
	r.t.Helper()
	var all []string
	for _, s := range r.admin("GET /v1/statements?tenant="+tenant, "").Get("statements").Array() {
		text := "-"
		if line := s.Get(fmt.Sprintf(`lines.#(limit_name==%q)`, limit)); line.Exists() {
			text = line.Get("valid").Str + "/" + line.Get("over").Str + "/" + line.Get("late").Str
		}
		if s.Get("closed").Bool() {
			text = "[" + text + "]"
		}
		all = append(all, text)
	}
	return strings.Join(all, " ")
}

func (r *rig) close(tenant, date string) string {
	r.t.Helper()
	return r.admin("POST /v1/statements:close", fmt.Sprintf(`{"tenant": %q, "date": %q}`, tenant, date)).Raw
}
