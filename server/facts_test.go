package server_test

import (
	"encoding/base64"
	"fmt"
	"strings"
	"testing"

	"github.com/tidwall/gjson"

	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

func TestHTTPFactsGoThroughThePolicy(t *testing.T) {
	r := start(t, setup{policies: testenv.Read(t, "examples/meter/meter.yaml")})
	agent := strings.Repeat("a", 64)
	ask := func(target, id, more string) response {
		return r.do(check, fmt.Sprintf(`{"http": {"method": "POST", "target": %q, "headers": {"X-Agent-Id": %q, "x-quota-remaining": "1"}%s}}`, target, id, more))
	}
	got := ask("/v1/assert?x=1", agent, `, "size": 20, "body_available": true`).has("http.response_headers.x-quota-remaining", `"9989"`, "http.status", "0")
	for _, name := range []string{"x-quota-model", "x-quota-remaining"} {
		if removed := got.Get("http.remove_request_headers").Raw; !strings.Contains(removed, name) {
			t.Errorf("a client's own %s would reach the handler: only %s are removed", name, removed)
		}
	}
	ask("/v1/health", agent, "").has("bypassed", "true", "limits", "[]")

	// An upload of unknown length is not priced as an empty one.
	ask("/v1/assert", agent, `, "body_available": true`).has("http.body_needed", "true", "decision", `"DECISION_UNSPECIFIED"`)
	ask("/v1/assert", agent, `, "body": "`+base64.StdEncoding.EncodeToString(make([]byte, 3000))+`"`).has("limits.0.amount", "13", "limits.0.used", "24")

	for _, id := range []string{"not-hex", strings.Repeat("a", 64<<10+1)} {
		got = ask("/v1/assert", id, "").has("decision", `"DECISION_DENY"`, "reason", `"invalid_request"`, "http.status", "400",
			"http.response_headers.content-type", `"application/problem+json"`)
		if detail := gjson.Get(got.Get("http.body").Str, "detail").Str; !strings.Contains(detail, "agent_id") {
			t.Errorf("the problem's detail is %q", detail)
		}
	}
}

func TestHTTPFactsChooseTheDomainByHost(t *testing.T) {
	r := start(t, setup{policies: `
domain: a
hosts: ["*.a.example"]
attributes: {user: {header: x-user}}
limits: [{name: one, key: [user], quota: 1, per: day}]
---
domain: b
hosts: [b.example]
limits: [{name: by-model, match: {path: /chat}, key: [model], quota: 5, per: day}]
`})
	const ann = `"http": {"host": "API.a.example:443", "headers": {"x-user": "ann"}}`
	r.do(check, `{`+ann+`}`).has("domain", `"a"`, "decision", `"DECISION_ALLOW"`)
	r.do(check, `{`+ann+`}`).has("http.status", "429", "http.request_headers", "{}")
	r.do(check, `{`+ann+`, "attributes": {"user": ""}}`).has("http.status", "429")
	r.do(check, `{`+ann+`, "attributes": {"user": "bob"}}`).has("decision", `"DECISION_ALLOW"`)

	r.do(check, `{"http": {"host": "c.example"}}`).has("decision", `"DECISION_ALLOW"`, "bypassed", "true", "domain", `""`)
	if !r.hasMetric(`quotaweir_unclaimed_requests_total{api="check"} 1`) {
		t.Error("the unclaimed request was not counted")
	}
	r.do(check, `{"attributes": {"user": "ann"}}`).fails(404, "domain")

	const b = `{"http": {"host": "b.example", "size": 14, "body_available": true, "target": `
	r.do(check, b+`"/files"}}`).has("http.body_needed", "false", "decision", `"DECISION_ALLOW"`)
	r.do(check, b+`"/chat"}}`).has("http.body_needed", "true")
	r.do(check, b+`"/chat", "body": "`+base64.StdEncoding.EncodeToString([]byte(`{"model": "m"}`))+`"}, "explain": true}`).
		has("limits.0.used", "1", "explanation.0.key", `{"model":"m"}`)
}
