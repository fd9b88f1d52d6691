package wire

import (
	"context"
	"sync"

	"google.golang.org/grpc"
)

// keepUpTo is the size of the largest request whose scratch is used again.
const keepUpTo = 64 << 10

// Handler answers one encoded request, with scratch memory that is its own until
// it returns. Nothing that outlives the call may point into either.
type Handler[Scratch any] func(ctx context.Context, request []byte, scratch *Scratch) (*Outbound, error)

// Register serves a generated service's one unary method by handler.
func Register[Scratch any](g grpc.ServiceRegistrar, service *grpc.ServiceDesc, handler Handler[Scratch]) {
	RegisterRefusing(g, service, handler, func(err error, _ *Scratch) (*Outbound, error) { return nil, err })
}

type releaseKey struct{}

// Releaser returns nil, unless a handler's request is large. A handler that is going
// to wait then drops all that points into it, and calls the result to give up its room.
func Releaser(ctx context.Context) (release func()) {
	release, _ = ctx.Value(releaseKey{}).(func())
	return release
}

// RegisterRefusing is [Register] for a service that answers for itself when a request cannot be received.
func RegisterRefusing[Scratch any](
	g grpc.ServiceRegistrar, service *grpc.ServiceDesc, handler Handler[Scratch], refuse func(error, *Scratch) (*Outbound, error),
) {
	type call struct {
		in      Inbound
		scratch Scratch
	}
	calls := sync.Pool{New: func() any { return new(call) }}
	name := service.Methods[0].MethodName
	info := &grpc.UnaryServerInfo{FullMethod: "/" + service.ServiceName + "/" + name}
	answer := func(ctx context.Context, v any) (any, error) {
		c := v.(*call)
		return handler(ctx, c.in.Buf, &c.scratch)
	}
	serve := func(_ any, ctx context.Context, receive func(any) error, intercept grpc.UnaryServerInterceptor) (response any, err error) {
		c := calls.Get().(*call)
		if err = receive(&c.in); err != nil {
			return refuse(err, new(Scratch))
		}
		reusable := cap(c.in.Buf) <= keepUpTo
		if release := c.in.Release; release != nil {
			ctx = context.WithValue(ctx, releaseKey{}, func() {
				c.in.Buf = nil
				release()
			})
		}
		if intercept == nil {
			response, err = answer(ctx, c)
		} else {
			response, err = intercept(ctx, c, info, answer)
		}
		if reusable {
			calls.Put(c)
		}
		return response, err
	}
	g.RegisterService(&grpc.ServiceDesc{
		ServiceName: service.ServiceName,
		Methods:     []grpc.MethodDesc{{MethodName: name, Handler: serve}},
		Metadata:    service.Metadata,
	}, nil)
}
