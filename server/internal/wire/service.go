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
			return nil, err
		}
		if intercept == nil {
			response, err = answer(ctx, c)
		} else {
			response, err = intercept(ctx, c, info, answer)
		}
		if cap(c.in.Buf) <= keepUpTo {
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
