package e2e

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/quotaweir/quotaweir/internal/testbed/standin"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

func TestLLMProvidersOwnSDKsAreChargedExactly(t *testing.T) {
	t.Parallel()
	testenv.AwayFromTheHour(t)
	rig := startProc(t, testenv.Envoy140, procConfig(t), llmPolicyText(t))
	rig.team(t, "spent", procUnreachable(t)).spend(3)
	providers := map[string]*standin.Provider{"openai": {}, "anthropic": {}, "google": {}, "aws": {}}
	for name, provider := range providers {
		rig.team(t, name, provider.ServeHTTP)
	}
	var outcomes map[string][2]string
	if err := json.Unmarshal(testenv.Python(t, "e2e/testdata/llm_clients.py", rig.envoy.URL), &outcomes); err != nil {
		t.Fatal(err)
	}
	for name, provider := range providers {
		bill := provider.Bill()
		if outcomes[name] != [2]string{standin.Answer, "refused: Your budget is spent."} || len(bill) != 1 {
			t.Fatalf("%s gave %q, for the bill %+v", name, outcomes[name], bill)
		}
		rig.team(t, name, nil).settled((bill[0].Input-bill[0].Cached)*2 + bill[0].Cached + bill[0].Output*10)
	}
	if page := procReadAll(t, llmMetrics(t, rig)); !strings.Contains(page, `quotaweir_denials_total{domain="ai",reason="over_limit"} 4`+"\n") {
		t.Error("an SDK tried again on a spent budget")
	}
}
