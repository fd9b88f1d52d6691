package extproc

import (
	"context"

	corev3 "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	extprocv3 "github.com/envoyproxy/go-control-plane/envoy/service/ext_proc/v3"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/ratelimit"
	"github.com/quotaweir/quotaweir/server/internal/llm"
	"github.com/quotaweir/quotaweir/server/internal/wire"
)

// exchange is one HTTP request and its response.
type exchange struct {
	server *Server
	stream extprocv3.ExternalProcessor_ProcessServer
	// done says that Envoy can do the rest by itself.
	done bool

	domain  *policy.Domain
	headers *corev3.HeaderMap
	request *policy.HTTPRequest

	decision *ratelimit.Decision // nil until the request is decided
	// tab is what must be settled when the exchange ends; nil if there is nothing, or no longer.
	tab       *tab
	hideUsage bool
	// forwarded says that Envoy was told to send the request on.
	forwarded bool

	status int           // the response's, once it has begun
	body   *llm.Response // nil unless the response is read for usage
}

func (x *exchange) handle(ctx context.Context, message wire.Borrowed) error {
	defer message.Free()
	if piece := pieceOfResponse(message.ReadOnlyData()); piece != nil {
		return x.responseBody(ctx, piece)
	}
	m := new(extprocv3.ProcessingRequest)
	if err := proto.Unmarshal(message.ReadOnlyData(), m); err != nil {
		return x.server.gate.Fail(api, status.Errorf(codes.InvalidArgument, "the message is malformed: %v", err))
	}
	if m.GetObservabilityMode() {
		return x.misconfigured("observability_mode must be off")
	}
	if headers := m.GetRequestHeaders(); headers != nil && x.request == nil {
		return x.requestHeaders(ctx, m)
	}
	switch part := m.GetRequest().(type) {
	case *extprocv3.ProcessingRequest_RequestBody:
		return x.requestBody(ctx, part.RequestBody.GetBody())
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
