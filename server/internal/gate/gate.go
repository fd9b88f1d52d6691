// Package gate is the step that Envoy's services share between reading a call
// and answering it: ask the engine, record the decision, wait out a delay.
package gate

import (
	"context"
	"errors"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/quotaweir/quotaweir/internal/telemetry"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/ratelimit"
	"github.com/quotaweir/quotaweir/server/internal/hold"
	"github.com/quotaweir/quotaweir/server/internal/intake"
	"github.com/quotaweir/quotaweir/server/internal/rpcerr"
)

// Gate has what the services depend on. Telemetry and Logger may be nil.
type Gate struct {
	Engine    *ratelimit.Engine
	Telemetry *telemetry.Telemetry
	Room      *hold.Room
	Logger    *slog.Logger
	// Bodies is for a service that reads its own stream.
	Bodies *intake.Budget

	warnedAt atomic.Int64 // Unix seconds
}

// Call is one request on its way through a gate. It may be used again.
type Call struct {
	API     telemetry.API
	Started time.Time
	Request ratelimit.Request

	place hold.Place
}

// Decide returns the decision once any held delay is over. It fills in the
// request's domain and how it may be delayed. Errors are the engine's or ctx's.
func (g *Gate) Decide(ctx context.Context, domain *policy.Domain, c *Call) (*ratelimit.Decision, error) {
	r := &c.Request
	r.Domain = domain.Name
	// A descriptor tree's statuses and the IETF headers show every limit.
	r.HeadlineOnly = !domain.Tree && domain.Headers&policy.IETFHeaders == 0
	c.place = g.Room.Place()
	defer c.place.Free()
	if !domain.DelayByProxy {
		r.Holder, r.Deadline = &c.place, hold.Deadline(ctx)
	}
	d, err := g.Engine.Check(ctx, r)
	if err != nil {
		return nil, err
	}
	g.Telemetry.Decided(ctx, c.API, d, c.Started)

	if d.Verdict == ratelimit.Delay && !d.Domain.DelayByProxy {
		err = c.place.Wait(ctx, d.Delay)
	} else if d.Reservation != "" {
		err = ctx.Err()
	}
	if err == nil {
		return d, nil
	}
	// Envoy will not see the reservation, so no report can free its slots. The
	// charge stays, or a client could hang up to get a better place in the queue.
	if d.Reservation != "" {
		_, _ = g.Report(ctx, c.API, &ratelimit.Report{Domain: domain.Name, Reservation: d.Reservation}) // logged there
	}
	return nil, err
}

// Report finishes a report even if its caller has left, and counts what it can:
// Envoy waits 20 ms, drops the answer and never sends it again.
func (g *Gate) Report(ctx context.Context, api telemetry.API, r *ratelimit.Report) (*ratelimit.Receipt, error) {
	r.Partial = true
	receipt, err := g.Engine.Report(context.WithoutCancel(ctx), r)
	g.Telemetry.Reported(api, receipt, err)
	if err != nil {
		g.warn("a report was not counted", "domain", r.Domain, "error", err)
	} else if len(receipt.Skipped) > 0 {
		g.warn("a report left limits out", "domain", r.Domain, "causes", receipt.Skipped)
	}
	return receipt, err
}

// Fail counts a call that gets an error, and returns that error for gRPC. It
// logs too, because Envoy shows such errors only as a number.
func (g *Gate) Fail(api telemetry.API, err error) error {
	if !errors.Is(err, context.Canceled) && !errors.Is(err, context.DeadlineExceeded) {
		g.Telemetry.Rejected(api)
		g.warn("a call was refused", "api", api.String(), "error", err)
	}
	return rpcerr.From(err)
}

// warn logs once in ten seconds at most: a wrong config repeats on every request.
func (g *Gate) warn(message string, args ...any) {
	now, last := time.Now().Unix(), g.warnedAt.Load()
	if g.Logger != nil && now >= last+10 && g.warnedAt.CompareAndSwap(last, now) {
		g.Logger.Warn(message, args...)
	}
}
