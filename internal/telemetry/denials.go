package telemetry

import (
	"context"
	"log/slog"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"go.opentelemetry.io/otel/trace"

	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/ratelimit"
)

// A caller may send 256 values of 64 KiB; a log line or a span takes only so much of them.
const (
	maxShownAttributes = 32
	maxShownBytes      = 256
)

// sampler passes the first few events of each second, and counts the others.
type sampler struct {
	second, taken atomic.Int64
	skipped       count
}

func (s *sampler) take(now time.Time, perSecond int) (skipped uint64, ok bool) {
	if last := s.second.Load(); now.Unix() > last && s.second.CompareAndSwap(last, now.Unix()) {
		s.taken.Store(0)
	}
	if s.taken.Add(1) > int64(perSecond) {
		s.skipped.Add(1)
		return 0, false
	}
	return s.skipped.Swap(0), true
}

func (t *Telemetry) logDenial(ctx context.Context, api API, d *ratelimit.Decision, now time.Time) {
	skipped, ok := t.denials.take(now, t.opts.DenialsPerSecond)
	if !ok {
		return
	}
	var attributes []slog.Attr
	for _, a := range t.shown(d) {
		attributes = append(attributes, slog.String(a.Name, a.Value))
	}
	fields := []slog.Attr{
		slog.String("api", api.String()),
		slog.String("domain", d.Domain.Name),
		slog.String("limit", d.LimitName),
		slog.String("reason", string(d.Reason)),
		slog.Float64("retry_after", d.RetryAfter.Seconds()),
		slog.GroupAttrs("attributes", attributes...),
		slog.Uint64("skipped", skipped),
	}
	if d.Detail != "" {
		fields = append(fields, slog.String("detail", clip(d.Detail)))
	}
	if parent := trace.SpanContextFromContext(callersTrace(ctx)); parent.IsValid() {
		fields = append(fields, slog.String("trace_id", parent.TraceID().String()))
	}
	t.opts.Logger.LogAttrs(ctx, slog.LevelInfo, "denied", fields...)
}

// shown returns a decision's attributes as they may leave the process.
func (t *Telemetry) shown(d *ratelimit.Decision) policy.Attributes {
	if t.opts.Redact == nil {
		return nil
	}
	var shown policy.Attributes
	for _, a := range t.opts.Redact(d.Domain, d.Attributes) {
		name := clip(a.Name)
		repeated := slices.ContainsFunc(shown, func(b policy.Attribute) bool { return b.Name == name })
		if a.Value != "" && !repeated && len(shown) < maxShownAttributes {
			shown = append(shown, policy.Attribute{Name: name, Value: clip(a.Value)})
		}
	}
	return shown
}

// clip also mends the encoding: one invalid byte would fail a whole OTLP batch.
func clip(s string) string {
	if len(s) > maxShownBytes {
		s = s[:maxShownBytes] + "…"
	}
	return strings.ToValidUTF8(s, "\uFFFD")
}
