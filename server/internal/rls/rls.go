// Package rls serves Envoy's rate-limit service, version 3.
//
// A call is decoded (decode.go), sorted into checks and reports (plan.go), put
// to the engine (here), and answered (encode.go, or tree.go for a policy in the
// format of envoyproxy/ratelimit).
package rls

import (
	"context"
	"errors"
	"fmt"
	"time"

	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	"google.golang.org/grpc"

	"github.com/quotaweir/quotaweir/internal/telemetry"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/ratelimit"
	"github.com/quotaweir/quotaweir/server/internal/gate"
	"github.com/quotaweir/quotaweir/server/internal/reply"
	"github.com/quotaweir/quotaweir/server/internal/rpcerr"
	"github.com/quotaweir/quotaweir/server/internal/wire"
)

// Options are the settings of envoyproxy/ratelimit that shape an answer. They
// apply only to domains in its format.
type Options struct {
	// Shadow makes the overall code OK, and leaves the statuses as they are.
	Shadow bool
	// LimitHeader, RemainingHeader and ResetHeader name response headers to add.
	// Set all or none.
	LimitHeader, RemainingHeader, ResetHeader string
	// EchoRequest copies the domain and the descriptors into dynamic metadata.
	EchoRequest bool
}

type service struct {
	*gate.Gate
	opts Options
}

// scratch is the memory of one call.
type scratch struct {
	request request
	plan    plan
	call    gate.Call
	headers reply.Headers
	out     wire.Writer
}

// Register adds the service to a server that uses [wire.Codec].
func Register(g grpc.ServiceRegistrar, deps *gate.Gate, opts Options) {
	wire.Register(g, &rlsv3.RateLimitService_ServiceDesc, (&service{deps, opts}).shouldRateLimit)
}

func (s *service) shouldRateLimit(ctx context.Context, message []byte, c *scratch) (*wire.Outbound, error) {
	c.call = gate.Call{API: telemetry.RLS, Started: time.Now()}
	c.out.Buf = c.out.Buf[:0]
	if err := c.read(message); err != nil {
		return nil, s.Fail(telemetry.RLS, err)
	}
	domain := s.Engine.Policy().Domain(c.request.domain)
	if domain == nil {
		return s.unclaimed(c), nil
	}
	if err := c.plan.build(&c.request, domain); err != nil {
		return nil, s.Fail(telemetry.RLS, err)
	}
	// Beside checks, a failed report is only logged: an error would let them pass.
	if err := s.report(ctx, c); len(c.plan.checks) == 0 {
		if err != nil {
			return nil, rpcerr.From(err)
		}
		return c.pass(), nil
	}

	c.call.Request = ratelimit.Request{Descriptors: c.plan.checks, Reserve: c.plan.reserve, NoReport: !c.plan.reserve}
	d, err := s.Decide(ctx, domain, &c.call)
	switch {
	case errors.Is(err, ratelimit.ErrUnknownDomain): // a reload has just removed it
		return s.unclaimed(c), nil
	case err != nil:
		return nil, s.Fail(telemetry.RLS, err)
	case !d.Domain.Tree:
		c.writeDecision(d)
	case d.Degraded && d.Domain.OnStoreError == policy.StoreErrorAllow:
		// Users of that format leave this choice to Envoy's failure_mode_deny.
		return nil, rpcerr.From(fmt.Errorf("%w: the request was not counted", ratelimit.ErrUnavailable))
	default:
		c.writeTree(d, &s.opts)
	}
	return c.out.Message(), nil
}

func (c *scratch) read(message []byte) error {
	switch err := c.request.decode(message); {
	case err != nil:
		return err
	case c.request.domain == "":
		return invalidf("the domain is empty")
	case len(c.request.descriptors) == 0:
		return invalidf("the request has no descriptors")
	}
	return nil
}

func (s *service) unclaimed(c *scratch) *wire.Outbound {
	s.Telemetry.Unclaimed(telemetry.RLS)
	return c.pass()
}

// report sends every report of the call, even after one has failed.
func (s *service) report(ctx context.Context, c *scratch) (failed error) {
	send := func(r ratelimit.Report) {
		r.Domain = c.request.domain
		_, err := s.Report(ctx, telemetry.RLS, &r)
		failed = errors.Join(failed, err)
	}
	for _, settled := range c.plan.settlements {
		send(ratelimit.Report{Reservation: settled.reservation, Usage: settled.usage})
	}
	if len(c.plan.reports) > 0 {
		send(ratelimit.Report{Descriptors: c.plan.reports})
	}
	if len(c.plan.refunds) > 0 {
		send(ratelimit.Report{Descriptors: c.plan.refunds, Refund: true})
	}
	return failed
}
