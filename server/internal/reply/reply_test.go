package reply_test

import (
	"encoding/json"
	"maps"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/ratelimit"
	"github.com/quotaweir/quotaweir/server/internal/reply"
	"github.com/quotaweir/quotaweir/store/memory"
)

// now is 1767263400.25 in Unix time.
var now = time.Date(2026, 1, 1, 10, 30, 0, 250_000_000, time.UTC)

// decide returns the decision for the last of some requests.
func decide(t *testing.T, text string, costs ...float64) (d *ratelimit.Decision) {
	t.Helper()
	set, err := policy.Parse("test.yaml", []byte("domain: d\n"+text))
	if err != nil {
		t.Fatal(err)
	}
	clock := func() time.Time { return now }
	engine, err := ratelimit.New(set, memory.New(memory.Options{Clock: clock}), ratelimit.Options{Clock: clock})
	if err != nil {
		t.Fatal(err)
	}
	for _, cost := range costs {
		size, _ := amount.FromFloat(cost)
		if d, err = engine.Check(t.Context(), &ratelimit.Request{Usage: ratelimit.Usage{"cost": size}}); err != nil {
			t.Fatal(err)
		}
	}
	return d
}

type headers = map[string]string

func TestIETFNamesALimitOnce(t *testing.T) {
	d := decide(t, "headers: [ietf]\nlimits: [{name: q, quota: 10, per: hour}]", 1)
	d.Limits = append(d.Limits, d.Limits[0], d.Limits[0])
	d.Limits[1].Remaining, d.Limits[2].Remaining = amount.One, amount.One
	var h reply.Headers
	if h.Response(d); h.Map()["ratelimit"] != `"q";r=1;t=1800` {
		t.Errorf("got %v", h.Map())
	}
}

func TestResponseHeaders(t *testing.T) {
	const (
		ietfBudget = "headers: [ietf]\nmeters: {spend: usage.cost}\nlimits: [{name: q, meter: spend, per: hour, quota: "
		ietfRate   = "headers: [ietf]\nlimits: [{name: b, rate: 10, per: minute}]"
	)
	tests := []struct {
		name, policy string
		costs        []float64
		want         headers
	}{
		{"a quota keeps its fraction", "limits: [{name: q, quota: 10, per: hour}]", []float64{2.5}, headers{
			"x-quota-limit": "10", "x-quota-remaining": "7.5", "x-quota-reset": "1767265200", "x-quota-cost": "2.5",
		}},
		{"a bucket rounds its remainder down and its reset up", "limits: [{name: b, rate: 10.5, per: 21s}]", []float64{2}, headers{
			"x-quota-limit": "10.5", "x-quota-remaining": "8", "x-quota-reset": "1767263405", "x-quota-cost": "2",
		}},
		{"a delay with overage and warnings", `limits:
  - {name: q, quota: 1, per: hour, warn: 1, over: {action: delay, delay: 1500ms}}
  - {name: w, quota: 100, per: hour, warn: 1}`, []float64{3}, headers{
			"x-quota-limit": "1", "x-quota-remaining": "0", "x-quota-reset": "1767265200", "x-quota-cost": "3",
			"x-quota-overage": "2", "x-quota-warning": "q, w", "x-quota-action": "delay", "x-quota-delay-ms": "1500",
		}},
		{"a denial has retry-after in any style", "headers: [ratelimit]\nlimits: [{name: q, quota: 10, per: hour}]", []float64{8, 3}, headers{
			"x-ratelimit-limit": "10", "x-ratelimit-remaining": "2", "x-ratelimit-reset": "1800",
			"retry-after": "1800", "content-type": reply.ProblemType,
		}},
		{"too large has none", "headers: [ietf]\nlimits: [{name: q, quota: 10, per: month}]", []float64{11}, headers{
			"ratelimit-policy": `"q";q=10;qu="cost";w=2678400`, "ratelimit": `"q";r=10;t=2640600`, "content-type": reply.ProblemType,
		}},
		{"ietf lists all that are enforced", `headers: [ietf]
limits:
  - {name: hidden, quota: 1, per: day, shadow: true}
  - {name: b, rate: 1, per: second, burst: 5}
  - {name: s, concurrency: 2, lease: 10s}`, []float64{1}, headers{
			"ratelimit-policy": `"b";q=5;w=5, "s";q=2;qu="concurrent-requests"`, "ratelimit": `"b";r=4;t=1, "s";r=1;t=10`,
		}},
		{"ietf leaves out a fraction that is not spent", ietfBudget + "1}]", []float64{0.001}, headers{
			"ratelimit-policy": `"q";q=1;qu="spend";w=3600`,
		}},
		{"ietf leaves out a size that is a fraction", ietfBudget + "0.5}]", []float64{0.001}, headers{}},
		{"ietf says the unit", ietfBudget + "20}]", []float64{0.001}, headers{
			"ratelimit-policy": `"q";q=20;qu="spend";w=3600`, "ratelimit": `"q";r=19;t=1800`,
		}},
		{"ietf shows a spent budget", ietfBudget + "1}]", []float64{0.9, 0.2}, headers{
			"ratelimit-policy": `"q";q=1;qu="spend";w=3600`, "ratelimit": `"q";r=0;t=1800`,
			"retry-after": "1800", "content-type": reply.ProblemType,
		}},
		{"ietf has an emptied bucket wait for one", ietfRate, []float64{9, 1}, headers{
			"ratelimit-policy": `"b";q=10;w=60`, "ratelimit": `"b";r=0;t=6`,
		}},
		{"ietf agrees with retry-after", ietfRate, []float64{10, 1}, headers{
			"ratelimit-policy": `"b";q=10;w=60`, "ratelimit": `"b";r=0;t=6`, "retry-after": "6", "content-type": reply.ProblemType,
		}},
		{"also for a larger cost", ietfRate, []float64{8, 5}, headers{
			"ratelimit-policy": `"b";q=10;qu="cost";w=60`, "ratelimit": `"b";r=2;t=18`,
			"retry-after": "18", "content-type": reply.ProblemType,
		}},
		{"shadow shows nothing", "shadow: true\nheaders: [quota, ratelimit, ietf]\nlimits: [{name: q, quota: 1, per: day}]", []float64{1, 1}, headers{}},
	}
	var h reply.Headers // used again, as the services do
	for _, tt := range tests {
		h.Response(decide(t, tt.policy, tt.costs...))
		if got := h.Map(); !maps.Equal(got, tt.want) {
			t.Errorf("%s:\n got %v\nwant %v", tt.name, got, tt.want)
		}
	}
}

func TestTextStaysText(t *testing.T) {
	d := &ratelimit.Decision{
		Verdict: ratelimit.Allow, Domain: &policy.Domain{Headers: policy.QuotaHeaders},
		Warnings: []string{"a,b", " é\""}, FallbackModel: "m\r\nset-cookie: x\xff",
	}
	var h reply.Headers
	h.Response(d)
	if want := (headers{"x-quota-warning": "a%2Cb, %20%C3%A9%22", "x-quota-model": "m%0D%0Aset-cookie: x%FF"}); !maps.Equal(h.Map(), want) {
		t.Errorf("got %q, want %q", h.Map(), want)
	}
	if got := reply.Metadata(d).AsMap()["fallback_model"]; got != "m\r\nset-cookie: x\uFFFD" {
		t.Errorf("metadata has %q", got)
	}
}

func TestUpstream(t *testing.T) {
	const percentage = "x-envoy-fault-delay-request-percentage"
	held, proxied := &policy.Domain{}, &policy.Domain{DelayByProxy: true}
	tests := []struct {
		name   string
		d      ratelimit.Decision
		set    headers
		remove []string
	}{
		{"a held delay", ratelimit.Decision{Domain: held, Verdict: ratelimit.Delay, Delay: time.Second},
			headers{}, []string{reply.Model, reply.MaxConcurrency}},
		{"a throttle", ratelimit.Decision{Domain: held, Verdict: ratelimit.Allow, FallbackModel: "org/small:v1", MaxConcurrency: 2},
			headers{reply.Model: "org/small:v1", reply.MaxConcurrency: "2"}, nil},
		{"no delay by proxy", ratelimit.Decision{Domain: proxied, Verdict: ratelimit.Allow},
			headers{}, []string{reply.Model, reply.MaxConcurrency, reply.FaultDelay, percentage}},
		{"a delay by proxy is never 0", ratelimit.Decision{Domain: proxied, Verdict: ratelimit.Delay, Delay: time.Microsecond},
			headers{reply.FaultDelay: "1"}, []string{reply.Model, reply.MaxConcurrency, percentage}},
	}
	for _, tt := range tests {
		var h reply.Headers
		h.Upstream(&tt.d)
		h.ProxyDelay(&tt.d)
		if remove := slices.Collect(h.Remove(&tt.d)); !maps.Equal(h.Map(), tt.set) || !slices.Equal(remove, tt.remove) {
			t.Errorf("%s: sets %v and removes %v", tt.name, h.Map(), remove)
		}
	}
}

func TestProblem(t *testing.T) {
	const message = "Slow <down>, \"friend\".\n"
	for reason, want := range map[ratelimit.Reason]struct {
		status float64
		detail string
	}{
		ratelimit.OverLimit: {429, message}, ratelimit.TooLarge: {429, message}, ratelimit.DelayTooLong: {429, message},
		ratelimit.InvalidRequest: {400, "the cause"}, ratelimit.Unauthenticated: {401, "the cause"},
		ratelimit.Forbidden: {403, "the cause"}, ratelimit.StoreUnavailable: {503, "the cause"},
	} {
		d := &ratelimit.Decision{
			Verdict: ratelimit.Deny, Reason: reason, Detail: "the cause", LimitName: "q",
			RetryAfter: 1001 * time.Millisecond, Domain: &policy.Domain{Message: message},
		}
		var got map[string]any
		if err := json.Unmarshal(reply.Problem(d), &got); err != nil {
			t.Fatal(err)
		}
		if got["status"] != want.status || got["detail"] != want.detail || got["reason"] != string(reason) ||
			got["limit_name"] != "q" || got["retry_after"] != 2.0 || got["title"] == "" {
			t.Errorf("%s: %v", reason, got)
		}
	}
}

func TestMetadata(t *testing.T) {
	if got := reply.Metadata(&ratelimit.Decision{Verdict: ratelimit.Allow}).AsMap(); !reflect.DeepEqual(got, map[string]any{"decision": "allow"}) {
		t.Errorf("a plain allow has %v", got)
	}
	if got := reply.Metadata(&ratelimit.Decision{Verdict: ratelimit.Allow, Unconfirmed: "u"}).AsMap(); got["reservation"] != "u" {
		t.Errorf("an unconfirmed reservation cannot be settled: %v", got)
	}
	got := reply.Metadata(&ratelimit.Decision{
		Verdict: ratelimit.Delay, Action: policy.Throttle, Reason: ratelimit.OverLimit, LimitName: "q", Delay: time.Second,
		FallbackModel: "small", MaxConcurrency: 2, Warnings: []string{"a", "b"}, Reservation: "r", Degraded: true,
	}).AsMap()
	want := map[string]any{
		"decision": "delay", "action": "throttle", "reason": "over_limit", "limit_name": "q", "delay_ms": 1000.0,
		"fallback_model": "small", "max_concurrency": 2.0, "warnings": "a,b", "reservation": "r", "degraded": true,
	}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}
