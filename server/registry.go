package server

import (
	"context"
	"slices"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/quotaweir/quotaweir/internal/methods"
	"github.com/quotaweir/quotaweir/server/internal/intake"
)

// maxProbes caps health checks, and apart from them health watches and reflection. None needs a token.
const maxProbes = 1024

// registry puts each method behind the door as it is registered, which spares a
// call the lookup and the allocations of an interceptor. It is also the
// connection by which JSON routes reach those same guarded methods.
//
// A call is authenticated first, and only then is its request read, up to the size in its [methods.Rule].
type registry struct {
	stopping context.Context
	server   *grpc.Server
	door     *door
	bodies   *intake.Budget
	unary    map[string]*unaryMethod

	probeCalls, probeStreams places
}

// guard is what stands before one method.
type guard struct {
	*registry
	name         string
	rule         methods.Rule
	probe        bool
	authenticate methods.Authenticator
}

type unaryMethod struct {
	guard
	service any
	handler grpc.MethodHandler
}

func newRegistry(stopping context.Context, server *grpc.Server, d *door, bodies *intake.Budget) *registry {
	return &registry{
		stopping: stopping, server: server, door: d, bodies: bodies, unary: map[string]*unaryMethod{},
		probeCalls: places{most: maxProbes}, probeStreams: places{most: maxProbes},
	}
}

// with returns a registrar for services of one access.
func (r *registry) with(a access) registrar {
	return registrar{r, a == probeAccess, r.door.authenticator(a)}
}

type registrar struct {
	*registry
	probe        bool
	authenticate methods.Authenticator
}

// Authenticating implements [methods.Registrar].
func (r registrar) Authenticating(a methods.Authenticator) grpc.ServiceRegistrar {
	r.authenticate = a
	return r
}

func (r registrar) GetServiceInfo() map[string]grpc.ServiceInfo { return r.server.GetServiceInfo() }

func (r registrar) RegisterService(desc *grpc.ServiceDesc, service any) {
	guardOf := func(method string) guard {
		name := "/" + desc.ServiceName + "/" + method
		return guard{r.registry, name, methods.Of(name), r.probe, r.authenticate}
	}
	guarded := *desc
	guarded.Methods, guarded.Streams = slices.Clone(desc.Methods), slices.Clone(desc.Streams)
	for i, d := range desc.Methods {
		m := &unaryMethod{guardOf(d.MethodName), service, d.Handler}
		r.unary[m.name], guarded.Methods[i].Handler = m, m.serve
	}
	for i, d := range desc.Streams {
		guarded.Streams[i].Handler = guardOf(d.StreamName).stream(d.Handler)
	}
	r.server.RegisterService(&guarded, service)
}

func (m *unaryMethod) places() *places {
	if m.probe {
		return &m.probeCalls
	}
	return &m.door.calls
}

// serve answers a call that came over gRPC.
func (m *unaryMethod) serve(_ any, ctx context.Context, recvMsg func(any) error, _ grpc.UnaryServerInterceptor) (any, error) {
	caller, err := m.authenticate(ctx)
	if err != nil {
		return nil, err
	}
	in := &receiver{ctx: ctx, messages: m.bodies.Messages(ctx, recvMsg, m.rule.Bytes), places: m.places()}
	defer in.body.Free()
	return m.call(methods.WithCaller(ctx, caller), in.receiveOnly)
}

func (m *unaryMethod) call(ctx context.Context, decode func(any) error) (_ any, err error) {
	// A call that expired while it waited for a CPU must not be charged.
	if err := ctx.Err(); err != nil {
		return nil, status.FromContextError(err).Err()
	}
	if err := m.door.enter(m.places()); err != nil {
		return nil, err
	}
	defer m.places().leave()
	defer m.door.recover(m.name, &err)
	return m.handler(m.service, ctx, decode, nil)
}

func (g guard) stream(next grpc.StreamHandler) grpc.StreamHandler {
	return func(service any, stream grpc.ServerStream) (err error) {
		caller, err := g.authenticate(stream.Context())
		if err != nil {
			return err
		}
		ctx := methods.WithCaller(stream.Context(), caller)
		if g.probe {
			if err := g.door.enter(&g.probeStreams); err != nil {
				return err
			}
			defer g.probeStreams.leave()
			// A health watch never ends by itself, and would keep a shutdown waiting.
			var cancel context.CancelFunc
			ctx, cancel = context.WithCancel(ctx)
			defer cancel()
			defer context.AfterFunc(g.stopping, cancel)()
		} else {
			// A stream is idle for most of its life, so it needs a free place but does not keep it.
			if err := g.door.enter(&g.door.calls); err != nil {
				return err
			}
			g.door.calls.leave()
		}
		defer g.door.recover(g.name, &err)
		return next(service, &boundedStream{stream, receiver{ctx: ctx, messages: g.bodies.Messages(ctx, stream.RecvMsg, g.rule.Bytes)}})
	}
}

// Invoke calls a method in this process.
func (r *registry) Invoke(ctx context.Context, method string, request, response any, _ ...grpc.CallOption) error {
	m, ok := r.unary[method]
	if !ok {
		return status.Errorf(codes.Unimplemented, "unknown method %s", method)
	}
	md, _ := metadata.FromOutgoingContext(ctx)
	ctx = metadata.NewIncomingContext(metadata.NewOutgoingContext(ctx, nil), md)
	caller, err := m.callerOver(ctx, requestOf(ctx))
	if err != nil {
		return err
	}
	result, err := m.call(methods.WithCaller(ctx, caller), func(in any) error { return merge(in, request) })
	if err != nil {
		return err
	}
	return merge(response, result)
}

// callerOver does not check again a token that the HTTP request has shown for this method.
func (m *unaryMethod) callerOver(ctx context.Context, r *request) (any, error) {
	switch {
	case r != nil && r.refusal != nil:
		return nil, r.refusal
	case r != nil && r.method == m.name:
		return r.caller, nil
	}
	return m.authenticate(ctx)
}

// NewStream refuses: no stream has a JSON route.
func (r *registry) NewStream(_ context.Context, _ *grpc.StreamDesc, method string, _ ...grpc.CallOption) (grpc.ClientStream, error) {
	return nil, status.Errorf(codes.Unimplemented, "%s is a stream: call it over gRPC", method)
}

func merge(dst, src any) error {
	to, toOK := dst.(proto.Message)
	from, fromOK := src.(proto.Message)
	if !toOK || !fromOK {
		return status.Errorf(codes.Internal, "cannot pass a %T as a %T", src, dst)
	}
	proto.Merge(to, from)
	return nil
}
