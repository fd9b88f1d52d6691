package telemetry_test

import (
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/tidwall/gjson"

	"github.com/quotaweir/quotaweir/internal/telemetry"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/ratelimit"
	"github.com/quotaweir/quotaweir/store/memory"
)

const scanner = `
domain: scanner
private: [ip]
limits:
  - name: daily
    key: [ip]
    quota: 3
    per: day
    warn: 3
    over: [{action: delay, delay: 5s, until: 5}, {action: delay, delay: 60s, until: 6}]
  - {name: trial, key: [ip], quota: 1, per: day, shadow: true}
  - {name: unused, key: [user], quota: 1, per: day}
`

var noon = time.Date(2026, time.March, 2, 12, 0, 0, 0, time.UTC)

type rig struct {
	*telemetry.Telemetry
	t      testing.TB
	engine *ratelimit.Engine
}

func start(t testing.TB, opts telemetry.Options) rig {
	t.Helper()
	set, err := policy.Parse("scanner.yaml", []byte(scanner))
	if err != nil {
		t.Fatal(err)
	}
	clock := func() time.Time { return noon }
	engine, err := ratelimit.New(set, memory.New(memory.Options{Clock: clock}), ratelimit.Options{Clock: clock})
	if err != nil {
		t.Fatal(err)
	}
	opts.Policy, opts.Redact = engine.Policy, engine.Redact
	recorder, err := telemetry.New(t.Context(), opts)
	if err != nil {
		t.Fatal(err)
	}
	return rig{recorder, t, engine}
}

// scan decides the nth scan from one address.
func (r rig) scan(n int, more ...policy.Attribute) (d *ratelimit.Decision) {
	r.t.Helper()
	for range n {
		var err error
		attributes := append(policy.Attributes{{Name: "ip", Value: "192.0.2.7"}, {Name: "token", Value: "bearer-secret"}}, more...)
		if d, err = r.engine.Check(r.t.Context(), &ratelimit.Request{Attributes: attributes}); err != nil {
			r.t.Fatal(err)
		}
	}
	return d
}

func (r rig) metrics(want ...string) string {
	r.t.Helper()
	page := httptest.NewRecorder()
	r.Handler().ServeHTTP(page, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	for _, line := range want {
		if !strings.Contains(page.Body.String(), "\nquotaweir_"+line+"\n") {
			r.t.Errorf("/metrics lacks quotaweir_%s", line)
		}
	}
	return page.Body.String()
}

func TestMetricsByLimitAndBand(t *testing.T) {
	r := start(t, telemetry.Options{})
	for range 7 {
		r.Decided(t.Context(), telemetry.Authz, r.scan(1), time.Now())
	}
	page := r.metrics(
		`decisions_total{api="ext_authz",decision="allow",domain="scanner"} 3`,
		`decisions_total{api="ext_authz",decision="delay",domain="scanner"} 3`,
		`decisions_total{api="ext_authz",decision="deny",domain="scanner"} 1`,
		`denials_total{domain="scanner",reason="over_limit"} 1`,
		`limit_checks_total{domain="scanner",limit="daily",shadow="false"} 7`,
		`limit_warnings_total{domain="scanner",limit="daily",shadow="false"} 1`,
		`limit_hits_total{band="soft",domain="scanner",limit="daily",shadow="false"} 2`,
		`limit_hits_total{band="hard",domain="scanner",limit="daily",shadow="false"} 2`,
		`limit_hits_total{band="soft",domain="scanner",limit="trial",shadow="true"} 0`,
		`limit_hits_total{band="hard",domain="scanner",limit="trial",shadow="true"} 6`,
		`limit_hits_total{band="hard",domain="scanner",limit="unused",shadow="false"} 0`,
		`delay_seconds_bucket{domain="scanner",le="2.5"} 0`,
		`delay_seconds_bucket{domain="scanner",le="5"} 2`,
		`delay_seconds_bucket{domain="scanner",le="60"} 3`,
		`delay_seconds_sum{domain="scanner"} 70`,
		`decision_duration_seconds_count{api="ext_authz"} 7`,
	)
	if got, want := r.Totals()["scanner"], (telemetry.Totals{Allowed: 3, Delayed: 3, Denied: 1}); got != want {
		t.Errorf("totals are %+v, want %+v", got, want)
	}
	lint := exec.Command(testenv.Need(t, "promtool"), "check", "metrics")
	lint.Stdin = strings.NewReader(page)
	if out, err := lint.CombinedOutput(); err != nil {
		t.Errorf("promtool: %v\n%s", err, out)
	}
}

func TestTenantsOwnLimitsShareOneLabel(t *testing.T) {
	r := start(t, telemetry.Options{})
	d := r.scan(1)
	for i := range 50 {
		d.Limits[0].Limit, d.Limits[0].Own = &policy.Limit{Name: fmt.Sprint("budget:", i)}, true
		r.Decided(t.Context(), telemetry.Check, d, time.Now())
	}
	if page := r.metrics(`limit_checks_total{domain="scanner",limit="(tenant)",shadow="false"} 50`); strings.Contains(page, "budget:") {
		t.Error("a tenant made a label")
	}
}

func TestOtherMetrics(t *testing.T) {
	r := start(t, telemetry.Options{Version: "v9"})
	r.metrics(`policy_last_reload_successful 1`, `build_info{version="v9"} 1`)
	r.Decided(t.Context(), telemetry.RLS, &ratelimit.Decision{Verdict: ratelimit.Allow, Degraded: true, Domain: r.engine.Policy().Domain("")}, time.Now())
	r.Unclaimed(telemetry.RLS)
	r.Rejected(telemetry.ExtProc)
	r.Reported(telemetry.Check, &ratelimit.Receipt{}, nil)
	r.Reported(telemetry.Check, &ratelimit.Receipt{Degraded: true}, nil)
	r.Reported(telemetry.Check, nil, ratelimit.ErrUnavailable)
	r.Reported(telemetry.Check, nil, ratelimit.ErrInvalid)
	r.Reloaded(nil)
	r.Reloaded(errors.New("a typo"))
	r.WatchHeld(func() int { return 4 })
	r.metrics(
		`degraded_decisions_total{domain="scanner"} 1`, `unclaimed_requests_total{api="rls"} 1`, `rejected_calls_total{api="ext_proc"} 1`,
		`reports_total{api="check",result="counted"} 1`, `reports_total{api="check",result="degraded"} 1`,
		`reports_total{api="check",result="failed"} 1`, `reports_total{api="check",result="refused"} 1`,
		`policy_reloads_total{result="success"} 1`, `policy_reloads_total{result="failure"} 1`, `policy_last_reload_successful 0`, `held_calls 4`,
	)
}

func TestDenialsAreSampledAndRedacted(t *testing.T) {
	var log strings.Builder
	r := start(t, telemetry.Options{DenialsPerSecond: 2, Logger: slog.New(slog.NewJSONHandler(&log, nil))})
	r.Decided(t.Context(), telemetry.RLS, r.scan(1), noon)
	denial := r.scan(6, policy.Attribute{Name: "agent", Value: "\n\xff" + strings.Repeat("x", 60_000)})
	for range 100 {
		r.Decided(t.Context(), telemetry.RLS, denial, noon)
	}
	r.Decided(withParent(t.Context()), telemetry.RLS, denial, noon.Add(time.Second))

	lines := strings.Split(strings.TrimSpace(log.String()), "\n")
	if len(lines) != 3 || log.Len() > 3000 || strings.Contains(log.String(), "192.0.2.7") || strings.Contains(log.String(), "bearer-secret") {
		t.Fatalf("want three short lines with nothing private:\n%.4000s", log.String())
	}
	want := `["denied","rls","scanner","daily","over_limit",43200,98,"` + traceID + `"]`
	if got := gjson.Get(lines[2], "[msg,api,domain,limit,reason,retry_after,skipped,trace_id]").Raw; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
	if ip := gjson.Get(lines[2], "attributes.ip").Str; !strings.HasPrefix(ip, "hashed:") {
		t.Errorf("ip is %q", ip)
	}
}

func TestDecidedAllocatesNothing(t *testing.T) {
	r := start(t, telemetry.Options{DenialsPerSecond: 1})
	for _, d := range []*ratelimit.Decision{r.scan(1), r.scan(3), r.scan(3)} {
		if n := testing.AllocsPerRun(100, func() { r.Decided(t.Context(), telemetry.RLS, d, noon) }); n != 0 {
			t.Errorf("%v: %v allocations", d.Verdict, n)
		}
	}
}

func BenchmarkDecided(b *testing.B) {
	r := start(b, telemetry.Options{})
	d, ctx, started := r.scan(1), b.Context(), time.Now()
	b.ReportAllocs()
	for b.Loop() {
		r.Decided(ctx, telemetry.RLS, d, started)
	}
}
