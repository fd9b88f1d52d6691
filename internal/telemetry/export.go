package telemetry

import (
	"context"
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/google/uuid"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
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

func (t *Telemetry) startExporters(ctx context.Context) error {
	env := environment{log: t.opts.Logger, warned: map[string]bool{}}
	res := t.describeProcess(ctx)
	if err := t.startMetrics(ctx, res, env.protocol("METRICS")); err != nil {
		return err
	}
	t.startTraces(ctx, res, env)
	return nil
}

// describeProcess keeps what can be read of the resource's variables.
func (t *Telemetry) describeProcess(ctx context.Context) *resource.Resource {
	// Backends tell the series of replicas apart by this, and not by the host.
	instance := attribute.String("service.instance.id", uuid.NewString())
	res, err := resource.New(ctx, resource.WithAttributes(instance),
		resource.WithAttributes(attribute.String("service.name", "quotaweir"), attribute.String("service.version", t.opts.Version)),
		resource.WithHost(), resource.WithTelemetrySDK(), resource.WithFromEnv())
	attributes := res.Attributes()
	for i, a := range attributes {
		switch text := a.Value.AsString(); {
		case a.Key == instance.Key && text == "": // as from a template whose variable is not set
			attributes[i] = instance
		case !utf8.ValidString(text): // Protobuf and Prometheus would refuse every export for it
			attributes[i], err = a.Key.String(strings.ToValidUTF8(text, "\uFFFD")), fmt.Errorf("%q is not UTF-8", a.Key)
		}
	}
	if err != nil {
		t.opts.Logger.Warn("a part of OTEL_RESOURCE_ATTRIBUTES is ignored", "error", err)
	}
	return resource.NewWithAttributes(res.SchemaURL(), attributes...)
}

func (t *Telemetry) startMetrics(ctx context.Context, res *resource.Resource, protocol string) error {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	t.handler = promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: 8})
	scraped, err := otelprom.New(otelprom.WithRegisterer(registry), otelprom.WithProducer(producer{t}), otelprom.WithoutScopeInfo())
	if err != nil {
		return fmt.Errorf("start /metrics: %w", err)
	}
	options := []metric.Option{metric.WithResource(res), metric.WithReader(scraped)}

	var exporter metric.Exporter
	switch protocol {
	case overGRPC:
		exporter, err = otlpmetricgrpc.New(ctx)
	case overHTTP:
		exporter, err = otlpmetrichttp.New(ctx)
	}
	if t.announce("metrics", protocol, err) {
		options = append(options, metric.WithReader(metric.NewPeriodicReader(exporter, metric.WithProducer(producer{t}))))
	}
	t.stops = append(t.stops, metric.NewMeterProvider(options...).Shutdown)
	return nil
}

func (t *Telemetry) startTraces(ctx context.Context, res *resource.Resource, env environment) {
	var (
		exporter trace.SpanExporter
		err      error
	)
	protocol := env.protocol("TRACES")
	switch protocol {
	case overGRPC:
		exporter, err = otlptracegrpc.New(ctx)
	case overHTTP:
		// This exporter alone would follow http/json, which was said to be ignored.
		exporter, err = otlptracehttp.New(ctx, otlptracehttp.WithEncoding(otlptracehttp.EncodingProtobuf))
	}
	if t.announce("traces", protocol, err) {
		provider := trace.NewTracerProvider(trace.WithResource(res), trace.WithBatcher(exporter, env.batching()...))
		t.tracer = provider.Tracer(scopeName)
		t.stops = append(t.stops, provider.Shutdown)
	}
}

// announce logs how making an exporter went, and reports whether there is one.
func (t *Telemetry) announce(signal, protocol string, err error) (on bool) {
	switch {
	case err != nil:
		t.opts.Logger.Warn("the OpenTelemetry settings cannot be followed, so this is not exported", "signal", signal, "error", err)
	case protocol != "":
		t.opts.Logger.Info("exporting over OTLP", "signal", signal, "protocol", protocol)
	}
	return err == nil && protocol != ""
}
