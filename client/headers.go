package client

import (
	"context"
	"runtime"
	"sync"

	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"
)

// lateHeaders keeps the quota headers back until the call has headers to send
// anyway. A caller never retries a call of which it has seen headers, so with a
// handler's bare error they go as trailers.
type lateHeaders struct {
	call    context.Context
	headers metadata.MD
	once    sync.Once
}

func (l *lateHeaders) asHeaders() {
	l.once.Do(func() {
		if grpc.SetHeader(l.call, l.headers) != nil { // headers have gone already
			_ = grpc.SetTrailer(l.call, l.headers) // fails only if the call is over
		}
	})
}

func (l *lateHeaders) asTrailers() {
	l.once.Do(func() { _ = grpc.SetTrailer(l.call, l.headers) })
}

// admittedStream is the stream that a handler gets.
type admittedStream struct {
	grpc.ServerStream
	ctx  context.Context
	late *lateHeaders
}

func (s admittedStream) Context() context.Context { return s.ctx }

func (s admittedStream) SendHeader(md metadata.MD) error {
	s.late.asHeaders()
	return s.ServerStream.SendHeader(md)
}

func (s admittedStream) SendMsg(m any) error {
	s.late.asHeaders()
	return s.ServerStream.SendMsg(m)
}

// admittedContext is the context that a handler gets. It adds the quota headers
// when [grpc.SendHeader] looks the call's stream up. To wrap that stream would
// be plainer, but [grpc.SetSendCompressor] takes only gRPC's own.
type admittedContext struct {
	context.Context
	late *lateHeaders
}

func (c admittedContext) Value(key any) any {
	value := c.Context.Value(key)
	if _, isStream := value.(grpc.ServerTransportStream); isStream && calledBy("google.golang.org/grpc.SendHeader") {
		c.late.asHeaders()
	}
	return value
}

func calledBy(function string) bool {
	var callers [32]uintptr
	frames := runtime.CallersFrames(callers[:runtime.Callers(0, callers[:])])
	for {
		frame, more := frames.Next()
		if frame.Function == function || !more {
			return frame.Function == function
		}
	}
}
