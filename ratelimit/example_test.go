package ratelimit_test

import (
	"context"
	"fmt"
	"log"

	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/ratelimit"
	"github.com/quotaweir/quotaweir/store/memory"
)

func Example() {
	set, err := policy.Parse("shop.yaml", []byte(`
domain: shop
limits:
  - {name: per-user, key: [user], rate: 2, per: hour}
`))
	if err != nil {
		log.Fatal(err)
	}
	engine, err := ratelimit.New(set, memory.New(memory.Options{}), ratelimit.Options{})
	if err != nil {
		log.Fatal(err)
	}
	for range 3 {
		d, err := engine.Check(context.Background(), &ratelimit.Request{
			Attributes: policy.Attributes{{Name: "user", Value: "u1"}},
		})
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(d.Verdict, d.Limits.Headline().Remaining)
	}
	// Output:
	// allow 1
	// allow 0
	// deny 0
}
