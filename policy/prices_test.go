package policy_test

import (
	"strings"
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/policy"
)

// In these prices, a million input tokens show which entry applied.
const (
	catalog = `[
{"id":"maker","model_match":{"starts_with":"m-"},"models":[
  {"id":"listed","match":{"or":[{"starts_with":"m-listed"},{"starts_with":"m-own"},{"equals":"m-glob-1"}]},"prices":{"input_mtok":10},
   "price_variants":[{"when":{"service_tier":"flex"},"prices":{"input_mtok":5}}]},
  {"id":"dear","match":{"equals":"m-dear"},"prices":{"input_mtok":20}},
  {"id":"free","match":{"equals":"m-free"},"prices":{}}]},
{"id":"cloud","provider_match":{"contains":"nimbus"},"fallback_model_providers":["maker"],"models":[
  {"id":"dear","match":{"equals":"m-dear"},"prices":{"input_mtok":22}},
  {"id":"embed","match":{"equals":"embed"},"prices":{"input_mtok":30}}]},
{"id":"openrouter","models":[{"id":"router","match":{"or":[{"equals":"auto"},{"equals":"m:free"}]},"prices":{}}]}]`
	withURL   = "llm: {catalog: 'https://prices.example/feed'}\n"
	ownPrices = `prices:
  m-own: {input: 1, output: 0}
  m-own-2026-02-02: {input: 2, output: 0}
  m-own-latest: {input: 3, output: 0}
  m-glob*: {input: 4, output: 0}
`
	otherPrice = "  '*': {input: 99, output: 0}\n"
)

func withCatalog(t *testing.T, text string) *policy.Domain {
	t.Helper()
	d := domain(t, withURL+text)
	if err := d.SetCatalog([]byte("\ufeff" + catalog)); err != nil {
		t.Fatal(err)
	}
	return d
}

func spendOf(d *policy.Domain, in *policy.Input) string {
	a, _, err := d.Amount("spend", in)
	return outcome(a, err)
}

func TestWhichPriceApplies(t *testing.T) {
	d := withCatalog(t, ownPrices+otherPrice)
	for request, want := range map[string]string{
		"model=m-own": "1", "model=m-glob-1": "4", "model=m-listed": "10", "model=M-Listed": "10", "model=unheard-of": "99",

		"model=m-dear": "20", "model=m-dear provider=cloud": "22", "model=m-dear provider=Nimbus-EU": "22",
		"model=m-dear provider=my-own": "99", "model=m-dear llm.vendor=cloud": "20", "model=cloud/m-dear provider=litellm": "22",
		"model=embed": "99", "model=embed llm.vendor=cloud": "30", "model=arn:aws:x:model/embed provider=cloud": "30",
		"model=m-listed service_tier=flex": "5", "model=m-listed provider=cloud service_tier=flex": "10",

		"model=m-own served_model=m-dear": "20", "model=unheard-of served_model=m-own": "1", "served_model=m-dear": "20",
		"model=m-own served_model=m-own-2026-01-01": "1", "model=m-own served_model=m-own@20260101": "1",
		"model=m-own served_model=m-own-0613": "1", "model=m-own-latest served_model=m-own-20260101": "3",
		"model=m-own served_model=m-own-2026-02-02": "2", "model=m-own served_model=m-own-mini": "10",
		"model=m-listed served_model=unheard-of": "10", "model=m-own llm.sent_model=m-dear": "20",

		"model=m-own provider=openrouter provider_cost": "0.5", "model=m-own provider_cost": "1",
	} {
		usage := "input_tokens=1000000"
		if strings.HasSuffix(request, "provider_cost") {
			usage += " provider_cost=0.5"
		}
		in := &policy.Input{Attributes: attrs(strings.TrimSuffix(request, "provider_cost")), Usage: amounts(t, usage), Report: true}
		if got := spendOf(d, in); got != want {
			t.Errorf("%s: %s, want %s", request, got, want)
		}
	}
	check := &policy.Input{Attributes: attrs("model=m-dear served_model=m-own"), Usage: amounts(t, "input_tokens=1000000")}
	if got := spendOf(d, check); got != "20" {
		t.Errorf("a check that claims what will serve it: %s", got)
	}
}

func TestNothingIsFreeForWantOfACatalogue(t *testing.T) {
	in := &policy.Input{Attributes: attrs("model=m-dear"), Usage: amounts(t, "input_tokens=1000000")}
	d := domain(t, withURL+"prices: {'*': {input: 0, output: 0}}")
	if got := spendOf(d, in); !strings.Contains(got, "until llm.catalog has been fetched") || d.Free("spend", in) {
		t.Errorf("with none yet: %s", got)
	}
	if d.SetCatalog([]byte(catalog)) != nil || d.SetCatalog([]byte("<html>")) == nil || spendOf(d, in) != "20" {
		t.Errorf("after a good catalogue and a bad one: %s", spendOf(d, in))
	}
}

func TestPricesStateEveryRate(t *testing.T) {
	d := domain(t, `prices:
  m:
    {input: 3, output: 15, cached_input: 0.3, cache_write: 3.75, cache_write_1h: 6, input_audio: 30, output_audio: 60,
     web_searches: 10, audio_hours: 0.36, input_characters: 15, variants: [
      {service_tier: flex, above: 200000, input: 2.5}, {service_tier: flex, input: 1.5}, {above: 200000, input: 6, output: 22.5},
      {speed: fast, output: 30}, {since: 2027-01-01, input: 4}, {hours: 16:30-00:30, input: 1}]}`)
	const noon = "2026-06-01T12:00:00Z"
	for _, c := range [][4]string{
		{"", "input_tokens=1000 cached_input_tokens=100 cache_write_tokens=300 cache_write_1h_tokens=100", noon, "0.00318"},
		{"", "input_tokens=1000 input_audio_tokens=100 output_tokens=100 output_audio_tokens=50", noon, "0.00945"},
		{"", "input_tokens=100 input_audio_tokens=100 cached_input_tokens=100 cache_audio_read_tokens=100", noon, "0.00003"},
		{"", "output_tokens=100 output_reasoning_tokens=90 web_searches=2", noon, "0.0215"},
		{"", "input_audio_seconds=90", noon, "0.009"},
		{"", "input_characters=1000 requests=5", noon, "0.015"},
		{"", "input_tokens=200000 output_tokens=1000", noon, "0.615"},
		{"", "input_tokens=200001 output_tokens=1000", noon, "1.222506"},
		{"service_tier=flex", "input_tokens=1000", noon, "0.0015"},
		{"service_tier=flex", "input_tokens=400000 output_tokens=1000", noon, "1.0225"},
		{"speed=fast", "output_tokens=1000", noon, "0.03"},
		{"", "input_tokens=1000", "2027-01-01T00:00:00Z", "0.004"},
		{"", "input_tokens=1000", "2026-06-01T16:30:00Z", "0.001"},
		{"", "input_tokens=1000", "2026-06-02T08:29:59+08:00", "0.001"},
		{"", "input_tokens=1000", "2026-06-01T00:30:00Z", "0.003"},
	} {
		at, _ := time.Parse(time.RFC3339, c[2])
		if got := spendOf(d, &policy.Input{Attributes: attrs("model=m " + c[0]), Usage: amounts(t, c[1]), At: at}); got != c[3] {
			t.Errorf("%q: %s", c, got)
		}
	}
}

func TestEachStepHasItsOwnModelAndTier(t *testing.T) {
	d := domain(t, "prices: {m: {input: 1, output: 0, web_searches: 10, variants: [{above: 1500, input: 2}]}, advisor: {input: 5, output: 0}}")
	step := amounts(t, "input_tokens=1000")
	in := &policy.Input{
		Attributes: attrs("model=m"), Usage: amounts(t, "input_tokens=3000 web_searches=1"), Report: true,
		Steps: []policy.Step{{Usage: step}, {Usage: step}, {Model: "advisor", Usage: step}},
	}
	if got := spendOf(d, in); got != "0.017" {
		t.Errorf("got %s", got)
	}
}

func TestACallersOwnMeterIsNoCount(t *testing.T) {
	for _, request := range []string{"", "model=m", "model=other"} {
		in := &policy.Input{Attributes: attrs(request), Usage: amounts(t, "audio_seconds=5"), Report: true}
		if _, known, err := domain(t, "prices: {m: {input: 1, output: 1}}").Amount("spend", in); known || err != nil {
			t.Errorf("%q: known %v, %v", request, known, err)
		}
	}
}

func TestWhatIsFree(t *testing.T) {
	d := withCatalog(t, "meters: {credits: usage.spend * 2}\nprices: {'*': {input: 0, output: 0}, odd: {input: 0, output: 0, web_searches: 1}}")
	for request, want := range map[string]string{
		"model=m-free": "spend credits", "model=m-dear": "", "model=odd": "", "": "", "model=m-free llm.free=no": "",
		"model=auto provider=openrouter": "", "model=m:free provider=openrouter": "spend credits",
		"model=m-dear llm.free=yes": "spend credits tokens",
	} {
		var free []string
		for _, meter := range []string{"spend", "credits", "tokens", "cost"} {
			if d.Free(meter, &policy.Input{Attributes: attrs(request)}) {
				free = append(free, meter)
			}
		}
		if got := strings.Join(free, " "); got != want {
			t.Errorf("%q is free on %q, want %q", request, got, want)
		}
	}
}

func TestBadPricesAreRefused(t *testing.T) {
	variant := func(text string) string { return "prices: {m: {input: 1, output: 1, variants: [" + text + "]}}" }
	for text, want := range map[string]string{
		"llm: {catalog: 'http://prices.example'}": "begins with https://",
		"llm: {catalog: gone.json}":               "catalog: gone.json: no such file",
		"llm: {catalogue: a}":                     `did you mean "catalog"`,
		variant("{input: 2}"):                     "a variant needs a rate, and one of",
		variant("{above: 2}"):                     "a variant needs a rate, and one of",
		variant("{since: 1/2/27, input: 2}"):      "since is a date",
		variant("{hours: 4pm-1am, input: 2}"):     "hours is two different times",
	} {
		if _, err := policy.Parse("p.yaml", []byte("domain: a\n"+text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: error %v, want one with %s", text, err, want)
		}
	}
}
