package policy_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/policy"
)

func TestMatches(t *testing.T) {
	for _, tc := range []struct{ match, yes, no string }{
		{`user: [ann, 7, true]`, "user=ann|user=7|user=true|user=ann user=bob|user=bob user=ann", "user=Ann|user=07||user=bob user=cyd"},
		{`user: ""`, "|user=", "user=a"},
		{`user: "*"`, "user=a", "|user="},
		{`user: "a*b*b"`, "user=abb|user=a/xb.b", "user=ab|user=abbc"},
		{`a: 1, b: 2`, "b=2 a=1", "a=1|b=2"},
		{`path: /a/b/`, "path=/a/b|path=/a/b/|path=//a/./b?x|path=/%61/c/../b", "path=/a/bc|path=/a/b/c|path=/A/b"},
		{`path: /a/*`, "path=/a/b/c|path=/a/|path=/a", "path=/ab|path=/a/../b"},
		{`path: /*`, "path=/|path=/a", ""},
		{`path: /a%20b`, "path=/a%20b", "path=/ab"},
		{`ip: [10.0.0.0/8, 192.0.2.7]`, "ip=10.1.2.3|ip=192.0.2.7:80|ip=::ffff:10.0.0.1", "ip=11.0.0.1|ip=192.0.2.70|ip=junk|"},
		{`ip: "2001:db8::/32"`, "ip=2001:DB8:1::5|ip=[2001:db8::1]:443", "ip=2001:db9::1|ip=10.0.0.1"},
		{`ip: "2001:db8::1"`, "ip=2001:db8::1|ip=2001:db8::2", "ip=2001:db8:0:1::1"},
		{`host: API.example`, "host=api.example|host=Api.Example.:8080", "host=api.example.org"},
		{`method: post`, "method=POST|method=post", "method=GET"},
		{`tier: 7.0`, "tier=7|tier=007|tier=0.7e1", "tier=70"},
		{`team: Red`, "team=RED|team=red", "team=blue"},
	} {
		d := domain(t, "attributes: {tier: {type: number}, team: {lowercase: true}}\nlimits: [{name: l, quota: 1, per: day, match: {"+tc.match+"}}]")
		for want, requests := range map[string]string{"l()": tc.yes, "": tc.no} {
			for request := range strings.SplitSeq(requests, "|") {
				if got := selected(d, attrs(request), nil); got != want {
					t.Errorf("{%s} on %q: got %q, want %q", tc.match, request, got, want)
				}
			}
		}
	}
}

func TestKeysAndWhy(t *testing.T) {
	d := domain(t, `limits:
  - {name: skip, key: [a, b], quota: 1, per: day}
  - {name: share, key: [b, a], missing: share, match: {kind: [x, y]}, quota: 1, per: day}
  - {name: deny, key: [a], missing: deny, match: {free: ""}, when: 10 / n > 1, quota: 1, per: day}`)
	for _, tc := range []struct{ request, want, why string }{
		{"a=1 b=2 kind=x n=1", "skip(a=1 b=2) share(b=2 a=1) deny(a=1)", "||"},
		{"b=2 kind=y n=1", "share(b=2 a=) invalid: the attribute a is missing, and limit deny needs it", "the key attribute a is absent||"},
		{"a=1 kind=z n=10", "", "the key attribute b is absent|kind does not match x, y|when is false: 10 / n > 1"},
		{"a=1 b=2", "skip(a=1 b=2) invalid: the when of limit deny failed: division by zero", "|kind is absent|"},
		{"a=1 b=2 free=1", "skip(a=1 b=2)", "|kind is absent|free is present"},
	} {
		var why []string
		for _, l := range d.Limits {
			why = append(why, d.Why(l, &policy.Input{Attributes: attrs(tc.request)}))
		}
		if got := selected(d, attrs(tc.request), nil); got != tc.want || strings.Join(why, "|") != tc.why {
			t.Errorf("%s: got %q and %q, want %q and %q", tc.request, got, why, tc.want, tc.why)
		}
	}
}

func TestBypass(t *testing.T) {
	d := domain(t, `
jwt: {jwks_url: "https://id.example", audience: us}
attributes: {role: {claim: role}, probe: {lowercase: true}}
bypass:
  - path: [/health, /docs/*]
  - {ip: "2001:db8::1"}
  - {probe: kubelet, method: GET}
  - {role: admin, path: /admin/*}
limits: [{name: all, quota: 1, per: day}]`)
	const ambiguous = "invalid: the attribute path is ambiguous: servers differ on what its .. removes"
	for request, want := range map[string]string{
		"path=/health": "bypassed", "path=/health/?x=/a": "bypassed", "path=/docs/": "bypassed", "path=/docs/a/../b": "bypassed",
		"path=/docs/../a": "all()", "path=/docs/%2e%2e/a": "all()", "path=/docs/..%2fa": "all()", `path=/docs/..\a`: "all()",
		"path=/docs/..;/a": "all()", "path=/docs/%252e%252e/a": "all()", "path=/a/../health": "all()", "path=/%68ealth": "all()",
		"path=/a?/health": "all()", "path=/health;/../a": "all()", "path=/docs/a%2Fb/../../a": ambiguous,
		"ip=2001:db8::1": "bypassed", "ip=[2001:db8::1]:80": "bypassed", "ip=2001:db8::2": "all()",
		"probe=Kubelet method=GET": "bypassed", "probe=kubelet": "all()", "path=/admin/a": "all()",
	} {
		if got := selected(d, attrs(request), nil); got != want {
			t.Errorf("%s: got %q, want %q", request, got, want)
		}
	}
	for request, want := range map[string]string{"path=/admin/a/": "", "path=/a": "all()", "path=/a/../admin/a": "all()"} {
		if got := selected(d, attrs(request), map[string]any{"role": "admin"}); got != want {
			t.Errorf("%s as admin: got %q, want %q", request, got, want)
		}
	}
}

func TestTheIndexHidesNoLimit(t *testing.T) {
	names := rapid.SampledFrom([]string{"a", "b", "c"})
	patterns := rapid.SliceOfN(rapid.SampledFrom([]string{`""`, "x", "xy", "y", `"x*"`, `"xy*"`, `"*y"`, `"*"`}), 1, 3)
	rapid.Check(t, func(rt *rapid.T) {
		text := "limits:\n"
		for i := range rapid.IntRange(1, 40).Draw(rt, "limits") {
			text += fmt.Sprintf("- {name: l%d, quota: 1, per: day, missing: %s, key: [%s], match: {", i,
				rapid.SampledFrom([]string{"skip", "share", "deny"}).Draw(rt, "missing"),
				strings.Join(rapid.SliceOfNDistinct(names, 0, 2, rapid.ID).Draw(rt, "key"), ", "))
			for _, name := range rapid.SliceOfNDistinct(names, 0, 2, rapid.ID).Draw(rt, "match") {
				text += name + ": [" + strings.Join(patterns.Draw(rt, "values"), ", ") + "], "
			}
			text += "}}\n"
		}
		d, in := domain(t, text), &policy.Input{}
		for _, name := range rapid.SliceOfN(names, 0, 4).Draw(rt, "request") {
			in.Attributes = append(in.Attributes, policy.Attribute{Name: name, Value: rapid.StringMatching("[xy]{0,3}").Draw(rt, "value")})
		}
		want := slices.DeleteFunc(slices.Clone(d.Limits), func(l *policy.Limit) bool { _, ok := l.Match(in); return !ok })
		if got := d.Select(nil, in); !slices.EqualFunc(got, want, func(m policy.Match, l *policy.Limit) bool { return m.Limit == l }) {
			rt.Fatalf("selected %d limits of %d", len(got), len(want))
		}
	})
}

func TestTerms(t *testing.T) {
	for _, tc := range []struct{ limit, request, custom, want string }{
		{"quota: 200, per: day, warn: [90%, 50]", "", "", "200 0 [50 180] []"},
		{"quota: 200, per: day, warn: [90%, 50]", "", "10", "10 0 [9 50] []"},
		{"rate: 5, per: day", "", "7", "7 7 [] []"},
		{"rate: 5, per: day, burst: 20, warn: 50%", "", "7", "20 7 [10] []"},
		{"rate: 5, per: day, over: delay", "", "", "5 5 [] [delay:none:1m0s]"},
		{"quota: tier, per: day, over: [{action: delay, delay: 5s, until: quota + 30}, warn]", "tier=40", "", "40 0 [] [delay:70:5s warn:none:0s]"},
		{"quota: 9, per: day, over: [{action: warn, until: 120%}, {action: warn, until: 20}, block]", "", "100", "100 0 [] [warn:120:0s warn:120:0s]"},
		{"quota: plan.units, per: day, over: {action: warn, until: 100%}", "", "", "8999999999999.000001 0 [] [warn:8999999999999.000001:0s]"},
		{"quota: tier, per: day", "", "", "0 0 [] []"},
		{"quota: tier, per: day", "tier=Inf", "", "invalid: the quota of limit l failed: the attribute tier is not a number of 0 or more"},
		{"quota: tier, per: day", "tier=1e13", "", "invalid: the quota of limit l failed: the result is above the largest amount, 9000000000000"},
		{"quota: tier, per: day", "tier=Inf", "3", "3 0 [] []"},
	} {
		d := domain(t, "plans: [{name: p, values: {units: 8999999999999.000001}}]\nlimits: [{name: l, "+tc.limit+"}]")
		var custom *amount.Amount
		if tc.custom != "" {
			custom = new(amounts(t, "c="+tc.custom)["c"])
		}
		terms, err := d.Limits[0].Terms(&policy.Input{Attributes: attrs(tc.request), Plan: d.Plan("").Values}, custom)
		if got := outcome(showTerms(terms), err); got != tc.want {
			t.Errorf("{%s} on %q, custom %q: got %s, want %s", tc.limit, tc.request, tc.custom, got, tc.want)
		}
	}
}

func showTerms(t *policy.Terms) string {
	if t == nil {
		return ""
	}
	var bands []string
	for _, b := range t.Bands {
		bands = append(bands, strings.Replace(fmt.Sprint(b.Action, ":", b.Until, ":", b.Delay), amount.Unlimited.String(), "none", 1))
	}
	return fmt.Sprint(t.Size, t.Rate, t.Warn, bands)
}

func TestCompileLimits(t *testing.T) {
	d := domain(t, "limits: []")
	limits, err := d.CompileLimits([]byte(`[{"name": "budget:gpu", "match": {"scope": "a"}, "key": ["tenant"], "meter": "gpu", "quota": 1.5, "per": "week",
		"over": {"action": "throttle", "model": "m", "rate": 10, "per": "minute", "delay": "2s", "concurrency": 2}}]`))
	if err != nil {
		t.Fatal(err)
	}
	in := &policy.Input{Attributes: attrs("tenant=t scope=a")}
	m, ok := limits[0].Match(in)
	terms, _ := limits[0].Terms(in, nil)
	b := terms.Bands[0]
	if got := fmt.Sprintln(ok, show(m.Key), b.Action, b.Model, b.Rate, b.Per, b.Delay, b.Concurrency, b.Lease); got != "true tenant=t throttle m 10 1m0s 2s 2 5m0s\n" {
		t.Error(got)
	}
	if _, err = d.CompileLimits([]byte(`[{"name": "a"}]`)); fmt.Sprint(err) != "limits:1:2: a limit needs a rate, a quota or a concurrency" || len(d.Limits) > 0 {
		t.Error(err)
	}
}
