package ratelimit_test

import (
	"strconv"
	"testing"

	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/ratelimit"
	"github.com/quotaweir/quotaweir/store/memory"
)

func BenchmarkCheck(b *testing.B) {
	set := parse(b, `
domain: d
limits:
  - {name: user, key: [user], rate: 1, per: hour, burst: 1000000000}
  - {name: org, key: [org], quota: 1000000000, per: hour}
  - {name: ip, key: [ip], rate: 1, per: hour, burst: 1000000000}
`)
	for _, names := range [][]string{{"user"}, {"user", "org", "ip"}} {
		b.Run(strconv.Itoa(len(names))+"-limits", func(b *testing.B) {
			engine, err := ratelimit.New(set, memory.New(memory.Options{}), ratelimit.Options{})
			if err != nil {
				b.Fatal(err)
			}
			requests := make([]ratelimit.Request, 10_000)
			for i := range requests {
				for _, name := range names {
					requests[i].Descriptors = append(requests[i].Descriptors,
						ratelimit.Descriptor{Attributes: policy.Attributes{{Name: name, Value: "v" + strconv.Itoa(i)}}})
				}
			}
			b.ReportAllocs()
			for i := 0; b.Loop(); i++ {
				if d, err := engine.Check(b.Context(), &requests[i%len(requests)]); err != nil || len(d.Limits) != len(names) {
					b.Fatal(d, err)
				}
			}
		})
	}
}
