package serve_test

import (
	"encoding/hex"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"

	collector "go.opentelemetry.io/proto/slim/otlp/collector/trace/v1"
	"google.golang.org/protobuf/proto"

	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

func TestEnvoySendsItsTokenAndItsTrace(t *testing.T) {
	const traceID = "4bf92f3577b34da6a3ce929d0e0e4736"
	var traces sync.Map // by the span's name
	collectorPort := testenv.StartBackend(t, func(_ http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		var batch collector.ExportTraceServiceRequest
		if proto.Unmarshal(body, &batch) != nil {
			return
		}
		for _, resource := range batch.GetResourceSpans() {
			for _, span := range resource.GetScopeSpans()[0].GetSpans() {
				traces.Store(span.GetName(), hex.EncodeToString(span.GetTraceId()))
				if strings.Contains(span.String(), "ann@example.com") {
					t.Errorf("a span has a private value: %v", span)
				}
			}
		}
	})
	q := testenv.StartQuotaweirWith(t,
		[]string{fmt.Sprintf("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT=http://127.0.0.1:%d/v1/traces", collectorPort)},
		"--api-token", "mesh", "--policy", testenv.Write(t, "p.yaml", `
domain: traced
private: [user]
attributes: {user: {header: x-user}}
limits: [{name: daily, key: [user], quota: 10, per: day}]
`))
	envoy := testenv.StartEnvoy(t, testenv.Envoy140, testenv.Read(t, "e2e/serve/testdata/traced-envoy.yaml"),
		map[int]int{8081: q.GRPCPort, 9000: testenv.StartBackend(t, nil), 4318: collectorPort})

	request, err := http.NewRequest(http.MethodGet, envoy.URL, nil)
	if err != nil {
		t.Fatal(err)
	}
	request.Header.Set("X-User", "ann@example.com")
	request.Header.Set("Authorization", "Bearer the-client's-own")
	request.Header.Set("Traceparent", "00-"+traceID+"-00f067aa0ba902b7-01")
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		t.Fatal(err)
	}
	if response.Body.Close(); response.StatusCode != http.StatusOK {
		t.Fatal(response.Status)
	}

	if err := q.Stop(); err != nil { // which flushes the spans
		t.Fatal(err)
	}
	for _, name := range []string{"quotaweir ext_authz", "quotaweir rls", "quotaweir ext_proc"} {
		if got, _ := traces.Load(name); got != traceID {
			t.Errorf("the span %q is in the trace %v", name, got)
		}
	}
}
