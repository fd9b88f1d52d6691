package main

import (
	"net/http"
	"path/filepath"
	"strings"
	"testing"

	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

const (
	testCatalog = `[{"id":"maker","model_match":{"starts_with":"m"},"models":[
{"id":"m1","match":{"starts_with":"m1"},"prices":{"input_mtok":2,"cache_read_mtok":0.5,"output_mtok":8,"web_searches_kcount":10}}]}]`
	catalogPolicy = `{domain: ai, llm: {catalog: prices.json}, prices: {own: {input: 1, output: 1}},
limits: [{name: spend, meter: spend, quota: 100, per: year}]}`
)

func TestPriceCommand(t *testing.T) {
	t.Chdir(t.TempDir())
	savePolicyFile(t, "prices.json", testCatalog)
	savePolicyFile(t, "ai.yaml", catalogPolicy)
	for words, want := range map[string][]string{
		"m1 input_tokens=1000 cached_input_tokens=400 web_searches=1 --policy=.": {
			"input_tokens 600 2 1000000 0.0012 the catalogue's maker/m1", "cached_input_tokens 400 0.5 1000000 0.0002", "total 0.0114",
		},
		"m1 --catalog=prices.json":                                    {"total 0.01"},
		"own output_tokens=2000 --policy=ai.yaml":                     {`the policy's "own" total 0.002`},
		"own output_tokens=2000 served_model=m1-pro --policy=ai.yaml": {"total 0.016"},
	} {
		command(t, 0, strings.Fields("price "+words), want...)
	}
	for words, want := range map[string]string{
		"m1":                        "--policy or --catalog",
		"other --policy=.":          `the model "other" has no price`,
		"m1 input=5":                `did you mean "input_tokens"`,
		"m1 input_tokens":           "is not name=count",
		"m1 input_tokens=-5":        "input_tokens: ",
		"m1 speed=fast speed=fast":  "speed is given twice",
		"m1 --catalog=ai.yaml":      "not valid JSON",
		"m1 --policy=. --domain=no": "--domain",
	} {
		command(t, 1, strings.Fields("price "+words), want)
	}
}

func TestACatalogueFileReloadsWithThePolicy(t *testing.T) {
	catalog := testenv.Write(t, "prices.json", testCatalog)
	savePolicyFile(t, filepath.Join(filepath.Dir(catalog), "ai.yaml"), catalogPolicy)
	s := startServing(t, "--policy="+filepath.Dir(catalog))
	expect := func(cost, gauge string) {
		t.Helper()
		s.ask(0, "check model=m1 --usage=output_tokens=1000000", "spend spend "+cost+" ")
		if _, page, _ := fetch(t, http.DefaultClient, "http://"+s.http+"/metrics"); !strings.Contains(page, "catalog_last_refresh_successful "+gauge) {
			t.Errorf("the gauge is not %s", gauge)
		}
	}
	expect("8", "1")
	replace(t, catalog, testCatalog[:50])
	s.logged("refused a changed policy", 1)
	expect("8", "0")
	replace(t, catalog, strings.Replace(testCatalog, `"output_mtok":8`, `"output_mtok":9`, 1))
	s.logged("reloaded the policy", 1)
	expect("9", "1")
}
