package policy_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/policy"
)

// crowded has n limits, of which the same three apply to crowdedRequest whatever n is.
func crowded(t testing.TB, n int) *policy.Domain {
	var text strings.Builder
	text.WriteString("limits:\n")
	for i := range n {
		form := []string{"key: [user], match: {method: GET, org: org%04d}", `key: [user], match: {path: "/svc%04d/*"}`, "key: [attr%04d]"}[i%3]
		fmt.Fprintf(&text, "- {name: l%d, quota: 1, per: day, "+form+"}\n", i, i)
	}
	return domain(t, text.String())
}

var crowdedRequest = &policy.Input{Attributes: attrs("method=GET path=/svc0001/a org=org0000 user=ann attr0002=a ip=192.0.2.7")}

func TestTheCommonPathAllocatesNothing(t *testing.T) {
	d := crowded(t, 100)
	dst := make([]policy.Match, 0, 8)
	allocations := testing.AllocsPerRun(100, func() {
		in := policy.Input{}
		d.Bypassed(crowdedRequest.Attributes)
		in.Attributes, _ = d.Prepare(crowdedRequest.Attributes, nil)
		dst = d.Select(dst[:0], &in)
		for _, m := range dst {
			_, _, _ = d.Amount(m.Limit.Meter, &in)
			_, _ = m.Limit.Terms(&in, nil)
			m.Limit.Period.Window(time.Unix(0, 0), policy.Cycle{})
		}
	})
	if allocations > 0 || len(dst) != 3 {
		t.Errorf("%v allocations for %d limits", allocations, len(dst))
	}
}

func BenchmarkSelect(b *testing.B) {
	for _, n := range []int{10, 1000} {
		b.Run(fmt.Sprint(n, " limits"), func(b *testing.B) {
			d, dst := crowded(b, n), make([]policy.Match, 0, 8)
			b.ReportAllocs()
			for b.Loop() {
				if len(d.Select(dst, crowdedRequest)) != 3 {
					b.Fatal("not 3 limits")
				}
			}
		})
	}
}

func meterRequest(b *testing.B) (*policy.Domain, *policy.HTTPRequest, policy.Attributes) {
	set, err := policy.Load(shippedPath("meter"))
	if err != nil {
		b.Fatal(err)
	}
	r := &policy.HTTPRequest{Method: "POST", Target: "/v1/query?lens=a,b", Header: headers("x-agent-id", strings.Repeat("0a1b2c3d", 8), "content-length", "40")}
	raw, err := set.Domain("").FromHTTP(r)
	if err != nil {
		b.Fatal(err)
	}
	b.ReportAllocs()
	return set.Domain(""), r, raw
}

func BenchmarkFromHTTP(b *testing.B) {
	d, r, _ := meterRequest(b)
	for b.Loop() {
		if _, err := d.FromHTTP(r); err != nil {
			b.Fatal(err)
		}
	}
}

func BenchmarkPrepare(b *testing.B) {
	d, _, raw := meterRequest(b)
	for b.Loop() {
		if _, err := d.Prepare(raw, nil); err != nil {
			b.Fatal(err)
		}
	}
}

func BenchmarkFormula(b *testing.B) {
	d, _, raw := meterRequest(b)
	for b.Loop() {
		if a, _, err := d.Amount("cost", &policy.Input{Attributes: raw}); a.Whole() != 8 {
			b.Fatal(a, err)
		}
	}
}

func BenchmarkLoad(b *testing.B) {
	for b.Loop() {
		crowded(b, 1000)
	}
}
