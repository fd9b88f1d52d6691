package policy

import (
	"testing"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/internal/pricing"
)

func TestACallThatNothingNamesPaysTheDearestPrice(t *testing.T) {
	const catalog = `[{"id":"openai","models":[{"id":"a","match":{"equals":"a"},"prices":{"output_mtok":3}},
{"id":"b","match":{"starts_with":"b"},"prices":{"output_mtok":7}}]},
{"id":"other","models":[{"id":"c","match":{"equals":"c"},"prices":{"output_mtok":99}}]}]`
	for prices, want := range map[string]amount.Amount{
		`{x: {input: 9, output: 1}, y-*: {input: 1, output: 2}}`: 2,
		`{x: {input: 1, output: 5}, "*": {input: 1, output: 1}}`: 1,
		`{local: {input: 0, output: 0}}`:                         7,
	} {
		set, err := Parse("policy.yaml", []byte("domain: ai\nllm: {catalog: 'https://prices.example/all.json'}\nprices: "+prices+
			"\nlimits: [{name: a, meter: spend, quota: 1, per: day}]"))
		if err != nil {
			t.Fatal(err)
		}
		d := set.Domain("ai")
		if err := d.SetCatalog([]byte(catalog)); err != nil {
			t.Fatal(err)
		}
		got, _, err := d.Amount("spend", &Input{
			Report: true, Attributes: Attributes{{Name: pricing.AttrVendor, Value: "openai"}},
			Usage: pricing.Counts{pricing.Output: 1_000_000 * amount.One},
		})
		if err != nil || got != want*amount.One {
			t.Errorf("%s: %v, %v; want %d", prices, got, err, want)
		}
	}
}
