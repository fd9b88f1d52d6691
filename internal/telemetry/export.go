package telemetry

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/exporters/otlp/otlpmetric/otlpmetricgrpc"
	"go.opentelemetry.io/otel/exporters/otlp/otlpmetric/otlpmetrichttp"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracegrpc"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracehttp"
	otelprom "go.opentelemetry.io/otel/exporters/prometheus"
	"go.opentelemetry.io/otel/sdk/metric"
	"go.opentelemetry.io/otel/sdk/resource"
	"go.opentelemetry.io/otel/sdk/trace"
)

const (
	overGRPC = "grpc"
	overHTTP = "http/protobuf"
)

// protocol reads the standard variables for TRACES or METRICS, and returns ""
// if that signal is not to be exported. The exporters read the rest themselves.
// Unlike the standard, saying nothing means off, not a collector on localhost.
func protocol(signal string) (string, error) {
	setting := func(name string) string {
		return cmp.Or(os.Getenv("OTEL_EXPORTER_OTLP_"+signal+"_"+name), os.Getenv("OTEL_EXPORTER_OTLP_"+name))
	}
	variable := "OTEL_" + signal + "_EXPORTER"
	exporters := strings.ToLower(os.Getenv(variable))
	on := exporters == "" && setting("ENDPOINT") != ""
	for _, exporter := range strings.FieldsFunc(exporters, func(r rune) bool { return r == ',' || r == ' ' }) {
		switch exporter {
		case "otlp":
			on = true
		case "none", "prometheus":
		default:
			return "", fmt.Errorf("%s names %q: use otlp or none", variable, exporter)
		}
	}
	if !on || strings.EqualFold(os.Getenv("OTEL_SDK_DISABLED"), "true") {
		return "", nil
	}
	p := cmp.Or(setting("PROTOCOL"), overHTTP)
	if p != overGRPC && p != overHTTP {
		return "", fmt.Errorf("the OTLP protocol for %s is %q: use %s or %s", strings.ToLower(signal), p, overGRPC, overHTTP)
	}
	return p, nil
}

func (t *Telemetry) startExporters(ctx context.Context) error {
	res, err := resource.New(ctx,
		resource.WithAttributes(attribute.String("service.name", "quotaweir"), attribute.String("service.version", t.opts.Version)),
		resource.WithHost(), resource.WithTelemetrySDK(), resource.WithFromEnv())
	if err != nil {
		return fmt.Errorf("OTEL_RESOURCE_ATTRIBUTES: %w", err)
	}
	if err := t.startMetrics(ctx, res); err != nil {
		return err
	}
	return t.startTraces(ctx, res)
}

func (t *Telemetry) startMetrics(ctx context.Context, res *resource.Resource) error {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	t.handler = promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: 8})
	scraped, err := otelprom.New(otelprom.WithRegisterer(registry), otelprom.WithProducer(producer{t}), otelprom.WithoutScopeInfo())
	if err != nil {
		return fmt.Errorf("start /metrics: %w", err)
	}
	options := []metric.Option{metric.WithResource(res), metric.WithReader(scraped)}

	var exporter metric.Exporter
	p, err := protocol("METRICS")
	switch p {
	case overGRPC:
		exporter, err = otlpmetricgrpc.New(ctx)
	case overHTTP:
		exporter, err = otlpmetrichttp.New(ctx)
	}
	if err != nil {
		return fmt.Errorf("export metrics: %w", err)
	}
	if p != "" {
		options = append(options, metric.WithReader(metric.NewPeriodicReader(exporter, metric.WithProducer(producer{t}))))
		t.announce("metrics", p)
	}
	t.stops = append(t.stops, metric.NewMeterProvider(options...).Shutdown)
	return nil
}

func (t *Telemetry) startTraces(ctx context.Context, res *resource.Resource) error {
	var exporter trace.SpanExporter
	p, err := protocol("TRACES")
	switch p {
	case overGRPC:
		exporter, err = otlptracegrpc.New(ctx)
	case overHTTP:
		exporter, err = otlptracehttp.New(ctx)
	}
	if err != nil {
		return fmt.Errorf("export traces: %w", err)
	}
	if p != "" {
		provider := trace.NewTracerProvider(trace.WithResource(res), trace.WithBatcher(exporter))
		t.tracer = provider.Tracer(scopeName)
		t.stops = append(t.stops, provider.Shutdown)
		t.announce("traces", p)
	}
	return nil
}

// announce logs that an exporter is on, and sends its errors to the same log.
func (t *Telemetry) announce(signal, protocol string) {
	log := t.opts.Logger
	log.Info("exporting over OTLP", "signal", signal, "protocol", protocol)
	otel.SetErrorHandler(otel.ErrorHandlerFunc(func(err error) { log.Warn("OTLP export failed", "error", err) }))
}
