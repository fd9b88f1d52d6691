package extproc

import (
	"context"
	"fmt"
	"slices"
	"time"

	extprocv3 "github.com/envoyproxy/go-control-plane/envoy/service/ext_proc/v3"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/quotaweir/quotaweir/internal/telemetry"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/ratelimit"
	"github.com/quotaweir/quotaweir/server/internal/gate"
	"github.com/quotaweir/quotaweir/server/internal/hold"
	"github.com/quotaweir/quotaweir/server/internal/intake"
	"github.com/quotaweir/quotaweir/server/internal/llm"
)

const api = telemetry.ExtProc

// holdMargin is asked of Envoy on top of a delay, for our reply to reach it.
const holdMargin = 5 * time.Second

// check sets the exchange's decision and tab. It returns the body, if that is an LLM call's.
func (x *exchange) check(ctx context.Context, place *hold.Place) (*llm.Request, error) {
	call, err := x.ask(ctx, place)
	if err != nil {
		x.decision, err = gate.DenyUnreadable(x.server.gate.Engine, x.domain, err)
	}
	return call, err
}

func (x *exchange) ask(ctx context.Context, place *hold.Place) (*llm.Request, error) {
	attrs, err := x.domain.FromHTTP(x.request)
	if err != nil {
		return nil, err
	}
	request := &ratelimit.Request{Domain: x.domain.Name, Attributes: attrs}
	call, err := x.readCall(ctx, request)
	if err != nil {
		return nil, &policy.Invalid{Message: err.Error()}
	}
	if !x.domain.DelayByProxy {
		request.Holder, request.Deadline = place, hold.Deadline(ctx)
		if call != nil && call.LacksUsage() && request.Reserve {
			request.Holder = placeWithBody{place, &x.message}
		}
	}
	// A check that a hang-up cut short might be charged, with nothing to settle it by.
	if x.decision, err = x.server.gate.Engine.Check(context.WithoutCancel(ctx), request); err != nil {
		return nil, err
	}
	x.tab = openTab(request, x.decision)
	return call, nil
}

// readCall reads the body, and gives request its estimate if a limit counts tokens.
func (x *exchange) readCall(ctx context.Context, request *ratelimit.Request) (*llm.Request, error) {
	r := x.request
	if r.Body == nil {
		return nil, nil
	}
	call, err := llm.ParseRequest(llm.RequestHead{
		Target: r.Target, ContentType: r.Header("content-type"), ContentEncoding: r.Header("content-encoding"),
	}, r.Body)
	counted := x.server.gate.Engine.CountsTokens(ctx, request.Domain, request.Attributes)
	switch {
	case err != nil && counted && x.enforcesTokens(ctx, request):
		return nil, err
	case err != nil:
		return nil, nil
	case !counted && (call.Model() == "" || !x.limitsTokens()):
		return call, nil
	}
	// Even if no limit counts its tokens now, one may by its usage or after a fallback.
	estimate, guessed := call.Estimate()
	request.Usage, request.Reserve = meters(estimate), true
	if guessed {
		request.Least = meters(llm.Usage{Input: estimate.Input})
	}
	return call, nil
}

func (x *exchange) limitsTokens() bool {
	return slices.ContainsFunc(x.domain.Limits, func(l *policy.Limit) bool { return x.domain.CountsTokens(l.Meter) })
}

// enforcesTokens is false if the limits on the request's tokens are all in shadow, and so may not refuse it.
func (x *exchange) enforcesTokens(ctx context.Context, request *ratelimit.Request) bool {
	limits, err := x.server.gate.Engine.Status(ctx, request.Domain, request.Attributes)
	return err != nil || countsTokens(x.domain, slices.DeleteFunc(limits, func(s ratelimit.Status) bool { return s.Limit.Shadow }))
}

func countsTokens(domain *policy.Domain, limits ratelimit.Statuses) bool {
	return slices.ContainsFunc(limits, func(s ratelimit.Status) bool { return domain.CountsTokens(s.Limit.Meter) })
}

// placeWithBody holds a call whose body will be rewritten, and so needs room through the delay.
type placeWithBody struct {
	place   *hold.Place
	message *intake.Body
}

func (p placeWithBody) Hold(counter string) bool { return p.message.Keep() && p.place.Hold(counter) }

// errNoRoomToHold is for a body that a fallback rewrites, which is known only after the check.
var errNoRoomToHold = fmt.Errorf("%w: too many large bodies are held (--body-budget)", ratelimit.ErrOverloaded)

func (x *exchange) held() bool {
	return x.decision.Verdict == ratelimit.Delay && !x.decision.Domain.DelayByProxy
}

// enforce denies the request, which ends the exchange, or waits out its delay.
func (x *exchange) enforce(ctx context.Context, place *hold.Place) error {
	d := x.decision
	if d.Verdict == ratelimit.Deny {
		x.done = true
		return x.stream.Send(x.denial(d))
	}
	if x.held() {
		if err := x.stream.Send(&extprocv3.ProcessingResponse{OverrideMessageTimeout: durationpb.New(d.Delay + holdMargin)}); err != nil {
			return err
		}
		_ = place.Wait(ctx, d.Delay) // its only error is ctx's
	}
	return status.FromContextError(ctx.Err()).Err()
}
