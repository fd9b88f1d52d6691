package policy_test

import (
	"fmt"
	"log"

	"github.com/quotaweir/quotaweir/policy"
)

func Example() {
	set, err := policy.Parse("shop.yaml", []byte(`
domain: shop
meters:
  cost: 1 + ceil(size / 1024)
limits:
  - {name: uploads, match: {path: /upload/*}, key: [user], quota: 500, per: day}
`))
	if err != nil {
		log.Fatal(err)
	}
	shop := set.Domain("shop")
	attributes, err := shop.Prepare(policy.Attributes{
		{Name: "user", Value: "ann"}, {Name: "path", Value: "//upload/a"}, {Name: "size", Value: "2000"},
	}, nil)
	if err != nil {
		log.Fatal(err)
	}
	in := &policy.Input{Attributes: attributes}
	for _, m := range shop.Select(nil, in) {
		cost, _, _ := shop.Amount(m.Limit.Meter, in)
		terms, _ := m.Limit.Terms(in, nil)
		fmt.Println(m.Limit.Name, m.Key, "costs", cost, "of", terms.Size)
	}
	// Output: uploads [{user ann}] costs 3 of 500
}

func ExampleProblems() {
	_, err := policy.Parse("shop.yaml", []byte(`domain: shop
limits:
  - {name: uploads, qouta: 500, per: 60}
`))
	fmt.Println(err)
	// Output:
	// shop.yaml:3:21: unknown key "qouta"; did you mean "quota"?
	// shop.yaml:3:38: per: 60 has no unit: write 60s, 60m, 60h or 60d
}
