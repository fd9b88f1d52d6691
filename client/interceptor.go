package client

import (
	"cmp"
	"context"
	"net/http"
	"strings"

	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	quotaweirv1 "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
)

// UnaryInterceptor is [Client.Middleware] for a gRPC server. The policy sees a
// POST to /package.Service/Method, with the metadata as headers and the
// message's bytes as its size. A spent limit gives RESOURCE_EXHAUSTED, with
// ErrorInfo and RetryInfo details. Health checks pass unmetered.
func (c *Client) UnaryInterceptor(opts GuardOptions) grpc.UnaryServerInterceptor {
	g := c.newGuard(opts)
	return func(ctx context.Context, req any, info *grpc.UnaryServerInfo, handler grpc.UnaryHandler) (resp any, err error) {
		if isHealthCheck(info.FullMethod) {
			return handler(ctx, req)
		}
		facts := grpcFacts(ctx, info.FullMethod)
		if message, ok := req.(proto.Message); ok {
			facts.Size = int64(proto.Size(message))
		}
		err = g.intercept(ctx, facts, func(ctx admittedContext) (err error) {
			resp, err = handler(ctx, req)
			return err
		})
		return resp, err
	}
}

// StreamInterceptor is [Client.UnaryInterceptor] for streams. A stream is
// decided once, when it opens, and holds its slots until it ends.
func (c *Client) StreamInterceptor(opts GuardOptions) grpc.StreamServerInterceptor {
	g := c.newGuard(opts)
	return func(srv any, stream grpc.ServerStream, info *grpc.StreamServerInfo, handler grpc.StreamHandler) error {
		if isHealthCheck(info.FullMethod) {
			return handler(srv, stream)
		}
		ctx := stream.Context()
		return g.intercept(ctx, grpcFacts(ctx, info.FullMethod), func(ctx admittedContext) error {
			return handler(srv, admittedStream{stream, ctx, ctx.late})
		})
	}
}

// isHealthCheck is true of a probe, which must neither spend quota nor fail with quotaweir: the kubelet would restart the pod.
func isHealthCheck(method string) bool {
	name, ok := strings.CutPrefix(method, "/grpc.health.v1.Health/")
	return ok && (name == "Check" || name == "Watch" || name == "List")
}

func (g *guard) intercept(ctx context.Context, facts *quotaweirv1.HttpRequest, handle func(admittedContext) error) error {
	d := g.decide(ctx, facts, nil)
	late := &lateHeaders{call: ctx, headers: metadata.New(d.GetHttp().GetResponseHeaders())}
	late.headers.Delete("content-type")
	defer late.asTrailers()
	if !d.Allowed() {
		denial := denialStatus(d)
		if denial.Code() != codes.Unavailable { // the one denial that another try may get past
			late.asHeaders()
		}
		return denial.Err()
	}

	defer g.finish(ctx, d)
	if err := d.sleep(ctx); err != nil {
		return status.FromContextError(err).Err()
	}
	incoming, ok := metadata.FromIncomingContext(ctx) // a copy
	if !ok {
		incoming = metadata.MD{}
	}
	rewriteHeaders(incoming, d.GetHttp(), strings.ToLower)
	err := handle(admittedContext{context.WithValue(metadata.NewIncomingContext(ctx, incoming), decisionKey{}, d), late})
	if err == nil {
		late.asHeaders()
	}
	return err
}

func grpcFacts(ctx context.Context, method string) *quotaweirv1.HttpRequest {
	incoming, _ := metadata.FromIncomingContext(ctx)
	facts := &quotaweirv1.HttpRequest{Method: http.MethodPost, Target: validText(method), Headers: joinHeaders(incoming)}
	facts.Host = facts.Headers[":authority"]
	delete(facts.Headers, ":authority")
	if from, ok := peer.FromContext(ctx); ok {
		if from.Addr != nil {
			facts.Peer = validText(from.Addr.String())
		}
		if secured, ok := from.AuthInfo.(credentials.TLSInfo); ok {
			facts.Principal = principal(&secured.State)
		}
	}
	return facts
}

var denialCodes = map[uint32]codes.Code{
	http.StatusBadRequest:         codes.InvalidArgument,
	http.StatusUnauthorized:       codes.Unauthenticated,
	http.StatusForbidden:          codes.PermissionDenied,
	http.StatusServiceUnavailable: codes.Unavailable,
}

func denialStatus(d *Decision) *status.Status {
	code := cmp.Or(denialCodes[d.GetHttp().GetStatus()], codes.ResourceExhausted)
	s := status.New(code, cmp.Or(d.GetDetail(), d.GetReason()))
	info := &errdetails.ErrorInfo{Domain: "quotaweir", Reason: strings.ToUpper(d.GetReason())}
	if d.GetLimitName() != "" {
		info.Metadata = map[string]string{"limit_name": d.GetLimitName()}
	}
	// WithDetails fails only for the code OK.
	s, _ = s.WithDetails(info)
	if d.GetRetryAfter() != nil {
		s, _ = s.WithDetails(&errdetails.RetryInfo{RetryDelay: d.GetRetryAfter()})
	}
	return s
}
