package serve_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/tidwall/gjson"

	"github.com/quotaweir/quotaweir/internal/jwtkeys"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

// logged reports whether a line of the log has a level and some text. Every line must be JSON.
func logged(t *testing.T, q *testenv.Quotaweir, level, text string) (found bool) {
	t.Helper()
	for line := range strings.Lines(q.Logs()) {
		if !gjson.Valid(line) {
			t.Fatalf("a line of the log is not JSON: %s", line)
		}
		found = found || (gjson.Get(line, "level").Str == level && strings.Contains(line, text))
	}
	return found
}

// startAnswering serves one status to every request, and returns its URL.
func startAnswering(t *testing.T, status int) string {
	return fmt.Sprint("http://127.0.0.1:", testenv.StartBackend(t, func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(status) }))
}

func TestNoOpenTelemetryVariableStopsTheStart(t *testing.T) {
	file, collector := testenv.Write(t, "p.yaml", exactPolicy), startAnswering(t, http.StatusOK)
	for settings, want := range map[string]string{
		"OTEL_TRACES_EXPORTER=zipkin":                                  "zipkin",
		"OTEL_TRACES_EXPORTER=zipkin OTEL_SDK_DISABLED=true":           "zipkin",
		"OTEL_EXPORTER_OTLP_PROTOCOL=http/json":                        "http/json",
		"OTEL_EXPORTER_OTLP_PROTOCOL=http/json OTEL_SDK_DISABLED=true": "http/json",
		"OTEL_RESOURCE_ATTRIBUTES=a=b,":                                "OTEL_RESOURCE_ATTRIBUTES",
		"OTEL_RESOURCE_ATTRIBUTES=a=b, OTEL_SDK_DISABLED=true":         "OTEL_RESOURCE_ATTRIBUTES",
		"OTEL_RESOURCE_ATTRIBUTES=a=%FF,__b=c,1=2":                     "OTEL_RESOURCE_ATTRIBUTES",
		"OTEL_SDK_DISABLED=yes":                                        "OTEL_SDK_DISABLED",
		"OTEL_BSP_MAX_QUEUE_SIZE=-1 OTEL_BSP_MAX_EXPORT_BATCH_SIZE=-1": "OTEL_BSP_MAX_QUEUE_SIZE",
		"OTEL_SPAN_ATTRIBUTE_COUNT_LIMIT=many":                         "OTEL_SPAN_ATTRIBUTE_COUNT_LIMIT",
		"OTEL_TRACES_SAMPLER=xray":                                     "sampler",
		"OTEL_METRIC_EXPORT_INTERVAL=soon":                             "duration",
		"OTEL_EXPORTER_OTLP_HEADERS=hunter2":                           "OpenTelemetry",
		"OTEL_EXPORTER_OTLP_CERTIFICATE=" + file:                       "OpenTelemetry",
	} {
		t.Run(settings, func(t *testing.T) {
			q := testenv.StartQuotaweirWith(t, append(strings.Fields(settings), "OTEL_EXPORTER_OTLP_ENDPOINT="+collector), "--policy", file)
			fields(t, q, "POST /v1/check", annCheck, "")
			fields(t, q, "GET /metrics", "", "")
			if err := q.Stop(); err != nil || !logged(t, q, "WARN", want) || strings.Contains(q.Logs(), "hunter2") {
				t.Errorf("it ended with %v; want a warning with %q, and no header's value", err, want)
			}
		})
	}
}

func TestAnIssuerThatIsDownIsNotTheCallersFault(t *testing.T) {
	text := fmt.Sprintf("domain: d\njwt: {jwks_url: %q, invalid: deny}", startAnswering(t, http.StatusBadGateway))
	q := testenv.StartQuotaweir(t, "--policy", testenv.Write(t, "p.yaml", text))
	key, _, _ := jwtkeys.GenerateKey("ES256")
	token, _ := jwtkeys.Issue(key, map[string]any{})
	request := fmt.Sprintf(`{"http": {"method": "GET", "target": "/", "headers": {"authorization": "Bearer %s"}}}`, token)
	if got := fields(t, q, "POST /v1/check", request, "[http.status,http.response_headers.retry-after]"); got != `[503,"1"]` {
		t.Errorf("got %s", got)
	}
	if !logged(t, q, "WARN", "with no audience") {
		t.Error("the log does not warn of the missing audience")
	}
}

func TestARefusedBucketKeyShowsAtTheStart(t *testing.T) {
	start := func(archive ...string) *testenv.Quotaweir {
		args := []string{"--policy", testenv.Write(t, "p.yaml", exactPolicy), "--postgres", testenv.PostgresURL(t), "--archive"}
		return testenv.StartQuotaweir(t, append(args, archive...)...)
	}
	failing := func(q *testenv.Quotaweir, value string) bool {
		_, page := call(t, q, "GET /metrics", "")
		return strings.Contains(page, "\nquotaweir_archive_failing "+value)
	}
	sound := start(t.TempDir())
	bucket := startAnswering(t, http.StatusForbidden)
	refused := start("s3://usage", "--s3-endpoint", bucket, "--s3-access-key", "key", "--s3-secret-key", "secret")
	testenv.Eventually(t, "the metric and the error", func() bool {
		return failing(refused, "1") && logged(t, refused, "ERROR", "Access Denied")
	})
	if !failing(sound, "0") || logged(t, sound, "ERROR", "archive") {
		t.Error("a sound archive is said to fail")
	}
}
