package ledger_test

import (
	"testing"

	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

func TestAnEventIsPricedByItsProvidersCatalogue(t *testing.T) {
	t.Parallel()
	catalog := testenv.Write(t, "prices.json", `[
{"id":"maker","model_match":{"equals":"m"},"models":[{"match":{"equals":"m"},"prices":{"input_mtok":1}}]},
{"id":"cloud","models":[{"match":{"equals":"m"},"prices":{"input_mtok":20}}]}]`)
	r := newRig(t, rigOptions{policy: "domain: api\nllm: {catalog: '" + catalog + `'}
limits: [{name: money, key: [tenant], meter: spend, quota: 100, per: cycle, record: true}]`})
	token := r.agent("a", "")
	for job, provider := range map[string]any{"one": "cloud", "two": 7} {
		r.ingest(token, r.cpu("a", job, 0).Set("llm", doc{"model_name": "m", "provider": provider, "tokens_in": 1000000}))
	}
	r.settle()
	r.has(r.admin("GET /v1/usage?tenant=a&meter=spend", ""), "valid", "21")
}
