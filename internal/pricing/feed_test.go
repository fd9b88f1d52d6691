package pricing_test

import (
	"strings"
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/internal/pricing"
)

func feedOf(match, prices string) string {
	return `[{"id":"p","models":[{"id":"m","match":` + match + `,"prices":` + prices + `}]}]`
}

const named = `{"equals":"m"}`

var badFeeds = map[string]string{
	"":                                      "line 1 is not valid JSON",
	"[\n{\"id\":":                           "line 2 is not valid JSON",
	`{"providers":[]}`:                      "a JSON list of providers",
	`[]`:                                    "no models",
	`null`:                                  "no models",
	`[{"id":7}]`:                            "id cannot be a JSON number",
	`[{"id":"p"},{"id":"P"}]`:               "an id of its own",
	feedOf(`{}`, `{}`):                      `model "m": a match needs`,
	feedOf(`{"or":[{"like":"m"}]}`, `{}`):   "a match needs",
	feedOf(`{"regex":"(?<=a)b"}`, `{}`):     "is not supported",
	feedOf(`{"regex":"^(?!a)(?=b)"}`, `{}`): "is not supported",
	feedOf(named, `null`):                   "prices must be",
	feedOf(named, `[]`):                     "prices must be",
	feedOf(named, `[{}]`):                   "prices must be",
	feedOf(named, `{"input_mtok":-1}`):      "input_mtok: -1 is negative",
	feedOf(named, `{"input_mtok":"one"}`):   "neither a number",
	feedOf(named, `{"input_mtok":{}}`):      "a number is missing",

	feedOf(named, `[{"constraint":{"weekday":"1"},"prices":{}}]`):           `"weekday" is not supported`,
	feedOf(named, `[{"constraint":{"start_date":"1/2/2026"},"prices":{}}]`): "start_date cannot be",
}

func TestACatalogueThatCouldBeMisreadIsRefused(t *testing.T) {
	for feed, want := range badFeeds {
		if _, err := pricing.Parse([]byte(feed)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: error %v, want one with %s", feed, err, want)
		}
	}
}

func TestAModelWithOnlyUnknownRatesIsNotFree(t *testing.T) {
	for prices, want := range map[string]bool{`{"qubits_kcount":1}`: false, `{"qubits_kcount":1,"input_mtok":1}`: true, `{}`: true} {
		c, err := pricing.Parse([]byte(feedOf(named, prices)))
		if err != nil || (c.Find("m", "p", "") != nil) != want {
			t.Errorf("%s: %v; want it to have a price: %v", prices, err, want)
		}
	}
}

// FuzzCatalog checks that whatever loads can price a call.
func FuzzCatalog(f *testing.F) {
	for feed := range badFeeds {
		f.Add([]byte(feed))
	}
	f.Add([]byte(feedOf(`{"regex":"^(?!x(y))m"}`, `[{"prices":{"input_mtok":{"base":1,"tiers":[{"start":5,"price":2}]}}}]`)))
	f.Fuzz(func(t *testing.T, feed []byte) {
		c, err := pricing.Parse(feed)
		if err != nil || c.Find("m", "p", "") == nil {
			return
		}
		var used pricing.Used
		var bill pricing.Bill
		used.SetAll(pricing.Counts{pricing.Input: amount.Max, pricing.Cached: amount.One, pricing.Seconds: 1})
		bill.Add(c.Find("m", "p", ""), pricing.Call{At: time.Unix(1e9, 0), Attribute: strings.ToUpper}, &used)
		if total, ok := bill.Total(); ok && total < 0 {
			t.Fatalf("the total is %v", total)
		}
	})
}
