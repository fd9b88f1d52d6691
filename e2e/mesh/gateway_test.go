package mesh

import (
	"fmt"
	"io"
	"net/http"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

// The delay of slow is above every timeout that Envoy Gateway sets by default for these filters.
const promptLimits = `
  - {name: slow, match: {path: /slow}, quota: 0, per: day, over: {action: delay, delay: 11s}}
  - {name: prompts, match: {path: /v1/chat/completions, model: large}, key: [user], meter: $METER, quota: 5000000, per: 30d, rolling: true}
`

func answerAPrompt(w http.ResponseWriter, r *http.Request) {
	if r.URL.Path != "/v1/chat/completions" {
		testenv.EchoHandler(w, r)
		return
	}
	n, _ := io.Copy(io.Discard, r.Body) // a short count fails the test
	w.Header().Set("content-type", "application/json")
	fmt.Fprintf(w, `{"received": %d, "usage": {"prompt_tokens": 900, "completion_tokens": 100}}`, n)
}

func TestEnvoyGatewayExamples(t *testing.T) {
	t.Parallel()
	prompt := `{"model": "large", "messages": [{"role": "user", "content": "` + strings.Repeat("word ", 1<<20/5) + `"}]}`
	for file, spent := range map[string]struct {
		meter  string
		amount int
	}{"security-policy.yaml": {"bytes", len(prompt)}, "extension-policy.yaml": {"tokens", 1000}} {
		t.Run(file, func(t *testing.T) {
			quotaweir := testenv.StartQuotaweir(t, "--policy", testenv.Write(t, "p.yaml", shop("hold")+fill(promptLimits, "METER", spent.meter)))
			// The two changes that files need: a namespace, and a Backend in place of the Service.
			example := strings.ReplaceAll(testenv.Read(t, "examples/envoy-gateway/"+file), "\nmetadata:\n", "\nmetadata:\n  namespace: shop\n")
			example = strings.Replace(example, "{name: quotaweir, port: 8081}", "{group: gateway.envoyproxy.io, kind: Backend, name: quotaweir}", 1)
			g := startEnvoyGateway(t, testenv.StartBackend(t, answerAPrompt), "", example, gatewayBackend("quotaweir", quotaweir.GRPCPort))
			g.awaitLimits(1)
			slow := make(chan answer, 1)
			go func() { slow <- g.send("/slow", nil) }()

			g.isAllowedDelayedAndDenied()
			g.isDeniedOverGRPC()
			g.cannotChooseItsAddress()
			got := g.send("/v1/chat/completions", io.MultiReader(strings.NewReader(prompt)), "content-type: application/json").want(t, 200)
			if !strings.Contains(got.body, strconv.Itoa(len(prompt))) {
				t.Errorf("of a prompt of %d bytes: %s", len(prompt), got.body)
			}
			status, err := http.NewRequestWithContext(t.Context(), http.MethodPost, quotaweir.URL+"/v1/status",
				strings.NewReader(`{"attributes": {"user": "ada", "path": "/v1/chat/completions", "model": "large"}}`))
			must(t, err)
			if limits := do(http.DefaultClient, status).body; !regexp.MustCompile(fmt.Sprintf(`"used": *%d\b`, spent.amount)).MatchString(limits) {
				t.Errorf("the prompt should have spent %d %s: %s", spent.amount, spent.meter, limits)
			}
			if took := (<-slow).want(t, 200).took; took < 11*time.Second {
				t.Errorf("a delay of 11 s took %v", took)
			}
		})
	}
}

func TestTheAPIServerTakesTheEnvoyGatewayExamplesAsTheyStand(t *testing.T) {
	t.Parallel()
	n := newNamespace(t)
	types := filepath.Join(sourceOf(t, "github.com/envoyproxy/gateway"), "charts/gateway-helm/charts/crds/crds/generated")
	for _, kind := range []string{"securitypolicies", "envoyextensionpolicies", "clienttrafficpolicies"} {
		n.kubectl("create", "-f", filepath.Join(types, "gateway.envoyproxy.io_"+kind+".yaml"))
		testenv.Eventually(t, "the type "+kind, func() bool {
			_, err := try("", "kubectl", "get", "--raw=/apis/gateway.envoyproxy.io/v1alpha1/"+kind)
			return err == nil
		})
	}
	n.install("quotaweir", theChart(t), "")
	port := n.kubectl("get", "service/quotaweir", `-o=jsonpath={.spec.ports[?(@.appProtocol=="grpc")].port}`)
	for _, file := range []string{"security-policy.yaml", "extension-policy.yaml"} {
		example := testenv.Read(t, "examples/envoy-gateway/"+file)
		if n.apply(example); !strings.Contains(example, "{name: quotaweir, port: "+port+"}") {
			t.Errorf("%s does not call the chart's Service, on port %s", file, port)
		}
	}
}
