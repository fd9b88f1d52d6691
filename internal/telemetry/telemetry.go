// Package telemetry turns decisions into metrics, traces and a log of denials.
//
// A decision only adds to atomic counters. They become OpenTelemetry data when
// /metrics is read or an exporter's period ends, so the cost of labels is paid
// by the reader and not by the request.
package telemetry

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"go.opentelemetry.io/otel/trace"

	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/ratelimit"
)

// API is the protocol by which a call came.
type API uint8

// The APIs.
const (
	RLS API = iota
	Authz
	ExtProc
	Check
	apiCount
)

// String returns the API's label value.
func (a API) String() string { return [apiCount]string{"rls", "ext_authz", "ext_proc", "check"}[a] }

// Options configure [New]. Each may be left out.
type Options struct {
	// Version is the build's version.
	Version string
	// Policy gives the policy in force, whose series then show from zero.
	Policy func() *policy.Set
	// Redact hashes private values. Without it, no attribute is logged or traced.
	Redact func(*policy.Domain, policy.Attributes) policy.Attributes
	// Logger takes the log of denials, and exporters' errors.
	Logger *slog.Logger
	// DenialsPerSecond is the most denials to log in a second.
	DenialsPerSecond int
}

// Telemetry records what a server does. On a nil *Telemetry, the methods that record do nothing.
type Telemetry struct {
	opts    Options
	started time.Time
	handler http.Handler
	tracer  trace.Tracer // nil when traces are off
	stops   []func(context.Context) error

	apis    [apiCount]apiCounts
	domains table[domainCounts]
	denials sampler

	mu       sync.Mutex
	observed []observed
	reloads  Reloads
}

// Reloads is the history of the policy's files.
type Reloads struct {
	Succeeded, Failed uint64
	// LoadedAt is when the policy in force was loaded.
	LoadedAt time.Time
	// Err is why the latest reload failed, or nil if it did not.
	Err error
}

// New starts the exporters that the OTEL_* variables ask for. Call [Telemetry.Close] to flush them.
func New(ctx context.Context, opts Options) (*Telemetry, error) {
	if opts.Logger == nil {
		opts.Logger = slog.New(slog.DiscardHandler)
	}
	t := &Telemetry{opts: opts, started: time.Now()}
	t.reloads.LoadedAt = t.started
	if err := t.startExporters(ctx); err != nil {
		return nil, errors.Join(err, t.Close(ctx))
	}
	return t, nil
}

// Close sends what has not been exported yet, and stops.
func (t *Telemetry) Close(ctx context.Context) error {
	var errs []error
	for _, stop := range t.stops {
		errs = append(errs, stop(ctx))
	}
	return errors.Join(errs...)
}

// Handler serves the metrics in Prometheus's format.
func (t *Telemetry) Handler() http.Handler { return t.handler }

// Started is when counting began.
func (t *Telemetry) Started() time.Time { return t.started }

// Decided records a decision. Call it before waiting out any delay, and not for
// a dry run. The gRPC metadata of ctx may hold the trace to continue.
func (t *Telemetry) Decided(ctx context.Context, api API, d *ratelimit.Decision, started time.Time) {
	if t == nil || d.Domain == nil {
		return
	}
	t.apis[api].latency.add(&latencyBounds, time.Since(started))
	t.domains.get(d.Domain.Name).add(api, d)
	if t.tracer != nil {
		t.trace(ctx, api, d, started)
	}
	if d.Verdict == ratelimit.Deny && t.opts.DenialsPerSecond > 0 {
		t.logDenial(ctx, api, d, started)
	}
}

// Unclaimed counts a request that passed because no domain claims it.
func (t *Telemetry) Unclaimed(api API) {
	if t != nil {
		t.apis[api].unclaimed.Add(1)
	}
}

// Rejected counts a call that got an error in place of a decision.
func (t *Telemetry) Rejected(api API) {
	if t != nil {
		t.apis[api].rejected.Add(1)
	}
}

// Reported counts a report, given what the engine returned for it.
func (t *Telemetry) Reported(api API, receipt *ratelimit.Receipt, err error) {
	if t == nil {
		return
	}
	result := reportCounted
	switch {
	case errors.Is(err, ratelimit.ErrUnavailable):
		result = reportFailed
	case err != nil:
		result = reportRefused
	case receipt != nil && receipt.Degraded:
		result = reportDegraded
	}
	t.apis[api].reports[result].Add(1)
}

// Reloaded counts a reload of the policy, which failed if err is not nil.
func (t *Telemetry) Reloaded(err error) {
	if t == nil {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.reloads.Err = err; err != nil {
		t.reloads.Failed++
		return
	}
	t.reloads.Succeeded++
	t.reloads.LoadedAt = time.Now()
}

// Reloads returns what [Telemetry.Reloaded] has been told.
func (t *Telemetry) Reloads() Reloads {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.reloads
}

// Kind says how a number moves.
type Kind uint8

// The kinds.
const (
	Counter Kind = iota + 1 // it only grows
	Gauge
)

type observed struct {
	name, help string
	kind       Kind
	read       func() float64
}

// Observe adds the metric quotaweir_<name>, with _total after it for a
// [Counter]. read is called at each collection, from any goroutine.
func (t *Telemetry) Observe(name, help string, kind Kind, read func() float64) {
	if t == nil {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.observed = append(t.observed, observed{name, help, kind, read})
}

// WatchHeld adds the gauge of calls that are waiting out a delay.
func (t *Telemetry) WatchHeld(held func() int) {
	t.Observe("held_calls", "Calls that are waiting out a delay.", Gauge, func() float64 { return float64(held()) })
}

// Totals are one domain's decisions since the start.
type Totals struct{ Allowed, Delayed, Denied, Degraded uint64 }

// Totals returns them by domain, also for domains that a reload has removed.
func (t *Telemetry) Totals() map[string]Totals {
	totals := map[string]Totals{}
	for name, c := range t.domains.all {
		sum := func(v ratelimit.Verdict) (n uint64) {
			for api := range apiCount {
				n += c.decisions[api][v].Load()
			}
			return n
		}
		totals[name] = Totals{sum(ratelimit.Allow), sum(ratelimit.Delay), sum(ratelimit.Deny), c.degraded.Load()}
	}
	return totals
}

type count = atomic.Uint64
