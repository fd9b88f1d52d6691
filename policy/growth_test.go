package policy_test

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/quotaweir/quotaweir/internal/glob"
	"github.com/quotaweir/quotaweir/policy"
)

// layouts are the ways to write a long list of values of one attribute.
var layouts = map[string]func(name string, values []string) string{
	"one match": func(name string, values []string) string {
		return fmt.Sprintf("limits: [{name: l, quota: 1, per: day, match: {%s: ['%s']}}]", name, strings.Join(values, "', '"))
	},
	"a limit each": func(name string, values []string) string {
		var text strings.Builder
		for i, value := range values {
			fmt.Fprintf(&text, "\n- {name: l%d, quota: 1, per: day, match: {%s: '%s'}}", i, name, value)
		}
		return "limits:" + text.String()
	},
	"a bypass each": func(name string, values []string) string {
		return fmt.Sprintf("limits: [{name: l, quota: 1, per: day}]\nbypass: [{%s: '%s'}]", name, strings.Join(values, "'}, {"+name+": '"))
	},
}

func listed(d *policy.Domain, layout string, in *policy.Input) bool {
	if layout == "a bypass each" {
		return d.Bypassed(in.Attributes)
	}
	var few [4]policy.Match
	return len(d.Select(few[:0], in)) > 0
}

func agreesWithAScan(t *testing.T, name string, value, probe *rapid.Generator[string], fits func(value, probe string) bool) {
	rapid.Check(t, func(r *rapid.T) {
		values := rapid.SliceOfN(value, 1, 30).Draw(r, "values")
		probes := rapid.SliceOfN(probe, 20, 20).Draw(r, "probes")
		for layout, write := range layouts {
			d := domain(t, write(name, values))
			for _, sent := range probes {
				want := slices.ContainsFunc(values, func(value string) bool { return fits(value, sent) })
				if got := listed(d, layout, &policy.Input{Attributes: attrs(name + "=" + sent)}); got != want {
					r.Fatalf("%s: %s is listed: %v, want %v", layout, sent, got, want)
				}
			}
		}
	})
}

func TestLongListsAgreeWithAScan(t *testing.T) {
	network := rapid.Custom(func(t *rapid.T) string {
		a, b := rapid.IntRange(0, 3).Draw(t, "a"), rapid.IntRange(0, 7).Draw(t, "b")
		text, bits := fmt.Sprintf("10.0.%d.%d", a, b), []int{22, 24, 29, 30, 31, 32, 32, 32}
		if rapid.Bool().Draw(t, "IPv6") {
			text, bits = fmt.Sprintf("2001:db8:0:%d::%d", a, b), []int{62, 63, 64, 64, 126, 128, 128}
		}
		return netip.PrefixFrom(netip.MustParseAddr(text), rapid.SampledFrom(bits).Draw(t, "bits")).Masked().String()
	})
	agreesWithAScan(t, "ip", network, network, func(value, probe string) bool {
		return netip.MustParsePrefix(value).Overlaps(netip.MustParsePrefix(probe))
	})
	agreesWithAScan(t, "user", rapid.StringMatching(`[abc]{0,3}\*?[abc]\*?[abc]{1,2}\*?`), rapid.StringMatching(`[abc]{1,6}`), glob.Match)
}

func BenchmarkLongLists(b *testing.B) {
	for _, list := range []struct {
		kind, name, last string
		value            func(i int) string
	}{
		{"CIDRs", "ip", "10.0.0.7", func(i int) string { return fmt.Sprintf("10.%d.%d.0/24", i/128, i%128*2) }},
		{"prefixes", "path", "/s00000/a", func(i int) string { return fmt.Sprintf("/s%05d/*", i) }},
		{"suffixes", "host", "a.t00000.example", func(i int) string { return fmt.Sprintf("*.t%05d.example", i) }},
	} {
		for layout, write := range layouts {
			for _, n := range []int{1000, 10_000} {
				b.Run(fmt.Sprintf("%s/%s/%d", list.kind, layout, n), func(b *testing.B) {
					values := make([]string, n)
					for i := range values {
						values[i] = list.value(n - 1 - i)
					}
					d, in := domain(b, write(list.name, values)), &policy.Input{Attributes: attrs(list.name + "=" + list.last)}
					b.ReportAllocs()
					for b.Loop() {
						if !listed(d, layout, in) {
							b.Fatal("not listed")
						}
					}
				})
			}
		}
	}
}

func nestedLoops(depth int, innermost string) string {
	for i := range depth {
		innermost = fmt.Sprintf("[0, 1, 2, 3, 4, 5, 6, 7, 8, 9].all(x%d, %s)", i, innermost)
	}
	return innermost
}

func withWhen(when string) string {
	return "limits: [{name: l, quota: 1, per: day, when: '" + when + "'}]"
}

func TestAnExpressionTooCostlyIsInvalid(t *testing.T) {
	doubled := "[user]" + strings.Repeat(".map(s, s + s)", 30) + `.exists(s, s == "")`
	patterns := nestedLoops(3, `user.matches("(alpha|beta)*gamma(delta|epsilon)*")`)
	for _, when := range []string{nestedLoops(7, "size >= 0"), nestedLoops(7, "true"), patterns, doubled} {
		_, err := policy.Parse("p.yaml", []byte("domain: d\n"+withWhen(when)))
		if err == nil || !strings.Contains(err.Error(), "at most 100000") {
			t.Errorf("%.60s: %.300v", when, err)
		}
	}
}

func TestCostIsLimitedForEachRequest(t *testing.T) {
	bots := `user.matches("` + strings.Repeat("somebot|", 500) + `a")`
	for _, c := range []struct {
		when   string
		length int
		served bool
	}{
		{`user.startsWith("a") && user.contains("aa") && user.matches("^a+$") && size(user) > 3`, 64 << 10, true},
		{`["b", "c", "a"].exists(p, user.startsWith(p))`, 64 << 10, true},
		{`["a", "b"].map(p, p + "a").filter(p, user.contains(p)).size() == 1`, 64 << 10, true},
		{`(string(size(user)) + "x").contains("3") && {"a": "b"}[size > 1 ? "c" : "a"].matches("b")`, 300, true},
		{`[[1, 2], [3]].all(l, l.all(n, n in [1, 2, 3])) && bytes(user) != b""`, 300, true},
		{nestedLoops(3, "size >= 0"), 1, true},
		{bots, 2000, true},
		{bots, 64 << 10, false},
		{`user.matches(user)`, 200, true},
		{`user.matches(user)`, 64 << 10, false},
		{nestedLoops(3, "size(user) > 0"), 1000, true},
		{nestedLoops(3, "size(user) > 0"), 64 << 10, false},
	} {
		got := selected(domain(t, withWhen(c.when)), attrs("user="+strings.Repeat("a", c.length)), nil)
		if served := got == "l()"; served != c.served || !served && !strings.Contains(got, "1,000,000 steps") {
			t.Errorf("%.60s on %d bytes: %.200s", c.when, c.length, got)
		}
	}
}
