package telemetry_test

import (
	"context"
	"encoding/hex"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tidwall/gjson"
	metricspb "go.opentelemetry.io/proto/slim/otlp/collector/metrics/v1"
	tracepb "go.opentelemetry.io/proto/slim/otlp/collector/trace/v1"
	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/quotaweir/quotaweir/internal/telemetry"
	"github.com/quotaweir/quotaweir/policy"
)

const traceID, parentID = "4bf92f3577b34da6a3ce929d0e0e4736", "00f067aa0ba902b7"

func withParent(ctx context.Context) context.Context {
	return metadata.NewIncomingContext(ctx, metadata.Pairs("traceparent", "00-"+traceID+"-"+parentID+"-01"))
}

// receiver is an OTLP collector that keeps what it is sent.
type receiver struct {
	mu      sync.Mutex
	traces  tracepb.ExportTraceServiceRequest
	metrics metricspb.ExportMetricsServiceRequest
}

func (r *receiver) take(route string, decode func(proto.Message) error) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if strings.Contains(route, "trace") {
		return decode(&r.traces)
	}
	return decode(&r.metrics)
}

func startReceiver(t *testing.T, protocol string) *receiver {
	r := &receiver{}
	t.Setenv("OTEL_EXPORTER_OTLP_PROTOCOL", protocol)
	if protocol != "grpc" {
		s := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, req *http.Request) {
			body, _ := io.ReadAll(req.Body)
			if err := r.take(req.URL.Path, func(m proto.Message) error { return proto.Unmarshal(body, m) }); err != nil {
				t.Error(err)
			}
		}))
		t.Cleanup(s.Close)
		t.Setenv("OTEL_EXPORTER_OTLP_ENDPOINT", s.URL)
		return r
	}
	s := grpc.NewServer(grpc.UnknownServiceHandler(func(_ any, stream grpc.ServerStream) error {
		method, _ := grpc.MethodFromServerStream(stream)
		if err := r.take(method, func(m proto.Message) error { return stream.RecvMsg(m) }); err != nil {
			return err
		}
		return stream.SendMsg(&emptypb.Empty{})
	}))
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	go func() { _ = s.Serve(l) }()
	t.Cleanup(s.Stop)
	t.Setenv("OTEL_EXPORTER_OTLP_ENDPOINT", "http://"+l.Addr().String())
	return r
}

// export records a delay that continues a trace, and flushes.
func (r *receiver) export(t *testing.T) (traces, metrics gjson.Result) {
	t.Helper()
	rig := start(t, telemetry.Options{})
	rig.Decided(withParent(t.Context()), telemetry.RLS, rig.scan(4, policy.Attribute{Name: "agent", Value: "curl\xff"}), time.Now())
	if err := rig.Close(t.Context()); err != nil {
		t.Fatal(err)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	return gjson.Parse(protojson.Format(&r.traces)), gjson.Parse(protojson.Format(&r.metrics))
}

func TestOTLP(t *testing.T) {
	for _, protocol := range []string{"", "grpc"} {
		t.Run(protocol, func(t *testing.T) {
			t.Setenv("OTEL_SERVICE_NAME", "edge-quota")
			r := startReceiver(t, protocol)
			traces, metrics := r.export(t)
			if !traces.Get("resourceSpans").Exists() {
				t.Fatal("no span arrived")
			}
			span := r.traces.GetResourceSpans()[0].GetScopeSpans()[0].GetSpans()[0]
			if hex.EncodeToString(span.GetTraceId()) != traceID || hex.EncodeToString(span.GetParentSpanId()) != parentID {
				t.Errorf("the span does not continue the caller's trace: %v", span)
			}
			attribute := func(name string) string {
				return traces.Get(`resourceSpans.0.scopeSpans.0.spans.0.attributes.#(key=="quotaweir.` + name + `").value.*`).String()
			}
			for name, want := range map[string]string{"decision": "delay", "limit": "daily", "delay_ms": "5000", "attribute.agent": "curl\uFFFD"} {
				if got := attribute(name); got != want {
					t.Errorf("%s is %q, want %q", name, got, want)
				}
			}
			if all := traces.Raw + metrics.Raw; !strings.HasPrefix(attribute("attribute.ip"), "hashed:") || strings.Contains(all, "192.0.2.7") || strings.Contains(all, "bearer-secret") {
				t.Errorf("private values must arrive only as hashes:\n%s", traces.Raw)
			}

			const named = `resourceMetrics.0.scopeMetrics.0.metrics.#(name=="quotaweir.`
			for path, want := range map[string]string{
				`resourceMetrics.0.resource.attributes.#(key=="service.name").value.stringValue`: "edge-quota",
				named + `delay").histogram.dataPoints.0.sum`:                                     "5",
				named + `decisions").sum.dataPoints.#(asDouble>0)#|#`:                            "1",
			} {
				if got := metrics.Get(path).String(); got != want {
					t.Errorf("%s is %q, want %q", path, got, want)
				}
			}
		})
	}
}

func TestStandardVariablesTurnSignalsOff(t *testing.T) {
	for setting, want := range map[string][2]bool{
		"OTEL_TRACES_EXPORTER=none":                        {false, true},
		"OTEL_METRICS_EXPORTER=none":                       {true, false},
		"OTEL_TRACES_SAMPLER=always_off":                   {false, true},
		"OTEL_TRACES_EXPORTER=zipkin":                      {false, true},
		"OTEL_METRICS_EXPORTER=console,OTLP":               {true, true},
		"OTEL_EXPORTER_OTLP_TRACES_PROTOCOL=http/json":     {true, true},
		"OTEL_EXPORTER_OTLP_TRACES_PROTOCOL=HTTP/Protobuf": {true, true},
		"OTEL_SDK_DISABLED=true":                           {false, false},
	} {
		t.Run(setting, func(t *testing.T) {
			name, value, _ := strings.Cut(setting, "=")
			t.Setenv(name, value)
			traces, metrics := startReceiver(t, "http/protobuf").export(t)
			if got := [2]bool{traces.Get("resourceSpans").Exists(), metrics.Get("resourceMetrics").Exists()}; got != want {
				t.Errorf("traces and metrics arrived: %v, want %v", got, want)
			}
		})
	}
}

func TestEachReplicaIsAnInstance(t *testing.T) {
	instance := func() string {
		_, metrics := startReceiver(t, "http/protobuf").export(t)
		return metrics.Get(`resourceMetrics.0.resource.attributes.#(key=="service.instance.id").value.stringValue`).Str
	}
	if a, b := instance(), instance(); a == b || a == "" {
		t.Errorf("two replicas are %q and %q", a, b)
	}
	t.Setenv("OTEL_RESOURCE_ATTRIBUTES", "note=%FF,service.instance.id=pod-7,")
	if got := instance(); got != "pod-7" {
		t.Errorf("the operator's id became %q", got)
	}
	t.Setenv("OTEL_RESOURCE_ATTRIBUTES", "service.instance.id=")
	if instance() == "" {
		t.Error("an empty id is kept")
	}
}
