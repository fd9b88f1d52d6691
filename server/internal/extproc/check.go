package extproc

import (
	"context"
	"fmt"
	"time"

	extprocv3 "github.com/envoyproxy/go-control-plane/envoy/service/ext_proc/v3"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/quotaweir/quotaweir/internal/telemetry"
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
	body, request, err := x.read(ctx)
	if err != nil {
		return nil, err
	}
	if !x.domain.DelayByProxy {
		request.Holder, request.Deadline = place, hold.Deadline(ctx)
		if body != nil {
			request.Holder = placeWithBody{place, &x.message, body.LacksUsage() && request.Reserve}
		}
	}
	// A check that a hang-up cut short might be charged, with nothing to settle it by.
	if x.decision, err = x.server.gate.Engine.Check(context.WithoutCancel(ctx), request); err != nil {
		return nil, err
	}
	x.tab = x.openTab(request)
	return body, nil
}

// placeWithBody holds a call whose body, if it is rewritten, needs room through the delay.
type placeWithBody struct {
	place   *hold.Place
	message *intake.Body
	// asksUsage says that the body is rewritten even with no fallback.
	asksUsage bool
}

func (p placeWithBody) Hold(counter string) bool {
	return (!p.asksUsage || p.message.Keep()) && p.place.Hold(counter)
}

func (p placeWithBody) HoldFallback() bool { return p.message.Keep() }

// errNoRoomToHold is for a rewrite that the engine did not foresee, such as a fallback that follows a throttle's delay.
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
