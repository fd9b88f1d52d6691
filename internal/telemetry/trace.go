package telemetry

import (
	"context"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/trace"
	"google.golang.org/grpc/metadata"

	"github.com/quotaweir/quotaweir/ratelimit"
)

var spanNames = [apiCount]string{"quotaweir rls", "quotaweir ext_authz", "quotaweir ext_proc", "quotaweir check"}

// trace writes a decision's span after the fact, so that no call pays for an
// interceptor and a derived context while traces are off.
func (t *Telemetry) trace(ctx context.Context, api API, d *ratelimit.Decision, started time.Time) {
	_, span := t.tracer.Start(callersTrace(ctx), spanNames[api], trace.WithTimestamp(started), trace.WithSpanKind(trace.SpanKindServer))
	defer span.End()
	if !span.IsRecording() {
		return
	}
	span.SetAttributes(
		attribute.String("quotaweir.domain", d.Domain.Name),
		attribute.Stringer("quotaweir.decision", d.Verdict),
		attribute.Stringer("quotaweir.action", d.Action),
	)
	if d.Reason != "" {
		span.SetAttributes(attribute.String("quotaweir.reason", string(d.Reason)))
	}
	if d.Verdict == ratelimit.Delay {
		span.SetAttributes(attribute.Int64("quotaweir.delay_ms", d.Delay.Milliseconds()))
	}
	if d.Bypassed {
		span.SetAttributes(attribute.Bool("quotaweir.bypassed", true))
	}
	if d.LimitName != "" {
		span.SetAttributes(attribute.String("quotaweir.limit", d.LimitName))
	}
	if s := d.Limits.Headline(); s != nil {
		span.SetAttributes(attribute.Float64("quotaweir.remaining", s.Remaining.Float()))
	}
	if d.Degraded {
		span.SetStatus(codes.Error, "the store did not answer")
	}
	for _, a := range t.shown(d) {
		span.SetAttributes(attribute.String("quotaweir.attribute."+a.Name, a.Value))
	}
}

// callersTrace adds the W3C trace context that came with a call, if any did.
func callersTrace(ctx context.Context) context.Context {
	parent := metadata.ValueFromIncomingContext(ctx, "traceparent")
	if len(parent) == 0 {
		return ctx
	}
	carrier := propagation.MapCarrier{"traceparent": parent[0]}
	if state := metadata.ValueFromIncomingContext(ctx, "tracestate"); len(state) > 0 {
		carrier["tracestate"] = state[0]
	}
	return propagation.TraceContext{}.Extract(ctx, carrier)
}
