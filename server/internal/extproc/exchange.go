package extproc

import (
	"context"
	"sync/atomic"

	corev3 "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	extprocv3 "github.com/envoyproxy/go-control-plane/envoy/service/ext_proc/v3"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/ratelimit"
	"github.com/quotaweir/quotaweir/server/internal/intake"
	"github.com/quotaweir/quotaweir/server/internal/llm"
)

// exchange is one HTTP request and its response.
type exchange struct {
	server *Server
	stream extprocv3.ExternalProcessor_ProcessServer
	// done says that Envoy can do the rest by itself.
	done bool
	// left says that the call ends by our choice, and any response goes on unseen.
	left bool
	// message is the one being handled. A request's body points into it.
	message intake.Body

	domain  *policy.Domain
	headers *corev3.HeaderMap
	request *policy.HTTPRequest
	// call is nil if no domain claims the request.
	call *llm.Call
	// toLLM says that the request is a call to an LLM, and estimate what it may cost, if that was reserved.
	toLLM    bool
	estimate *llm.Estimate
	// watched says that no limit counts the call's tokens yet, and its answer is read all the same.
	watched bool
	// awaited says that Envoy was asked for the request's body.
	awaited bool

	decision *ratelimit.Decision // nil until the request is decided
	// tab is what must be settled when the exchange ends; nil if there is nothing, or no longer.
	tab       *tab
	hideUsage bool
	// forwarded says that Envoy was told to send the request on.
	forwarded bool
	// admitted says the same to the goroutine that reads ahead, before Envoy can act on it.
	admitted atomic.Bool

	status int           // the response's, once it has begun
	body   *llm.Response // nil unless the response is read for usage
	// timedOut says that the response is Envoy's own, for an upstream that had the request and was too slow.
	timedOut bool
}

func (x *exchange) handle(ctx context.Context, a arrival) error {
	if a.refusal != nil {
		return x.refuse(ctx, a.refusal)
	}
	x.message = a.message
	defer x.message.Free()
	switch piece, in := pieceOfBody(x.message.Bytes); in {
	case requestResponseBody:
		return x.responseBody(ctx, piece)
	case requestRequestBody:
		return x.requestBody(ctx, piece.GetBody())
	}
	m := new(extprocv3.ProcessingRequest)
	if err := proto.Unmarshal(x.message.Bytes, m); err != nil {
		return x.server.gate.Fail(api, status.Errorf(codes.InvalidArgument, "the message is malformed: %v", err))
	}
	if m.GetObservabilityMode() {
		return x.misconfigured("observability_mode must be off")
	}
	if headers := m.GetRequestHeaders(); headers != nil && x.request == nil {
		return x.requestHeaders(ctx, m)
	}
	switch part := m.GetRequest().(type) {
	case *extprocv3.ProcessingRequest_RequestTrailers:
		return x.requestTrailers(ctx)
	case *extprocv3.ProcessingRequest_ResponseHeaders:
		return x.responseHeaders(ctx, part.ResponseHeaders)
	case *extprocv3.ProcessingRequest_ResponseTrailers:
		return x.responseTrailers(ctx)
	}
	return x.server.gate.Fail(api, status.Error(codes.InvalidArgument, "the message is empty, or repeats the request's headers"))
}

// misconfigured refuses a call from a filter that would let requests pass unmetered.
func (x *exchange) misconfigured(fix string) error {
	return x.server.gate.Fail(api, status.Error(codes.FailedPrecondition, "in the ext_proc filter, "+fix))
}

// needed reports whether the response would break if the call ended now.
func (x *exchange) needed() bool { return x.body != nil && x.body.Needed() }

func (x *exchange) close(ctx context.Context) {
	if x.body != nil {
		x.body.Close()
	}
	x.settle(ctx)
}
