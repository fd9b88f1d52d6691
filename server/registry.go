package server

import (
	"context"
	"slices"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
)

// registry puts each method behind the door as it is registered, which spares a
// call the lookup and the allocations of an interceptor. It is also the
// connection by which JSON routes reach those same guarded methods.
type registry struct {
	stopping context.Context
	server   *grpc.Server
	door     *door
	unary    map[string]unaryMethod
}

type unaryMethod struct {
	service any
	handler grpc.MethodHandler
}

func newRegistry(stopping context.Context, server *grpc.Server, d *door) *registry {
	return &registry{stopping: stopping, server: server, door: d, unary: map[string]unaryMethod{}}
}

// with returns a registrar for services of one access.
func (r *registry) with(a access) registrar { return registrar{r, a} }

type registrar struct {
	*registry
	access access
}

func (r registrar) GetServiceInfo() map[string]grpc.ServiceInfo { return r.server.GetServiceInfo() }

func (r registrar) RegisterService(desc *grpc.ServiceDesc, service any) {
	guarded := *desc
	guarded.Methods, guarded.Streams = slices.Clone(desc.Methods), slices.Clone(desc.Streams)
	for i := range guarded.Methods {
		m := &guarded.Methods[i]
		name := "/" + desc.ServiceName + "/" + m.MethodName
		m.Handler = r.guardUnary(name, m.Handler)
		r.unary[name] = unaryMethod{service, m.Handler}
	}
	for i := range guarded.Streams {
		s := &guarded.Streams[i]
		s.Handler = r.guardStream("/"+desc.ServiceName+"/"+s.StreamName, s.Handler)
	}
	r.server.RegisterService(&guarded, service)
}

func (r registrar) guardUnary(name string, next grpc.MethodHandler) grpc.MethodHandler {
	if r.access == probeAccess {
		return next
	}
	return func(service any, ctx context.Context, decode func(any) error, _ grpc.UnaryServerInterceptor) (_ any, err error) {
		if err := r.door.authenticate(ctx, r.access); err != nil {
			return nil, err
		}
		// A call that expired while it waited for a CPU must not be charged.
		if err := ctx.Err(); err != nil {
			return nil, status.FromContextError(err).Err()
		}
		if err := r.door.enter(&r.door.inFlight); err != nil {
			return nil, err
		}
		defer r.door.inFlight.Add(-1)
		defer r.door.recover(name, &err)
		return next(service, ctx, decode, nil)
	}
}

func (r registrar) guardStream(name string, next grpc.StreamHandler) grpc.StreamHandler {
	if r.access == probeAccess {
		// A health watch never ends by itself, and would keep a shutdown waiting.
		return func(service any, stream grpc.ServerStream) error {
			ctx, cancel := context.WithCancel(stream.Context())
			defer cancel()
			defer context.AfterFunc(r.stopping, cancel)()
			return next(service, streamUntil{stream, ctx})
		}
	}
	return func(service any, stream grpc.ServerStream) (err error) {
		if err := r.door.authenticate(stream.Context(), r.access); err != nil {
			return err
		}
		// A stream is idle for most of its life, so it needs a free place but does not keep it.
		if err := r.door.enter(&r.door.inFlight); err != nil {
			return err
		}
		r.door.inFlight.Add(-1)
		defer r.door.recover(name, &err)
		return next(service, stream)
	}
}

type streamUntil struct {
	grpc.ServerStream
	ctx context.Context
}

func (s streamUntil) Context() context.Context { return s.ctx }

// Invoke calls a method in this process.
func (r *registry) Invoke(ctx context.Context, method string, request, response any, _ ...grpc.CallOption) error {
	m, ok := r.unary[method]
	if !ok {
		return status.Errorf(codes.Unimplemented, "unknown method %s", method)
	}
	md, _ := metadata.FromOutgoingContext(ctx)
	ctx = metadata.NewIncomingContext(metadata.NewOutgoingContext(ctx, nil), md)
	result, err := m.handler(m.service, ctx, func(in any) error { return merge(in, request) }, nil)
	if err != nil {
		return err
	}
	return merge(response, result)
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
