package extproc

import (
	"context"

	extprocv3 "github.com/envoyproxy/go-control-plane/envoy/service/ext_proc/v3"
	"google.golang.org/grpc"

	"github.com/quotaweir/quotaweir/server/internal/wire"
)

// Fields of ProcessingRequest and HttpBody.
const (
	requestResponseBody = 5<<3 | wire.Nested
	bodyBytes           = 1<<3 | wire.Nested
	bodyEndOfStream     = 2<<3 | wire.Varint
)

// pieceOfResponse returns the part of a response's body that a message holds, or
// nil. It shares the message's memory, so that a long response leaves next to no garbage.
func pieceOfResponse(message []byte) (body *extprocv3.HttpBody) {
	var err error
	for request := wire.Read(message, &err); request.Next(); {
		if request.Tag != requestResponseBody {
			continue
		}
		body = new(extprocv3.HttpBody)
		for field := request.Enter(); field.Next(); {
			switch field.Tag {
			case bodyBytes:
				body.Body = field.Bytes
			case bodyEndOfStream:
				body.EndOfStream = field.Uint != 0
			}
		}
	}
	if err != nil {
		return nil
	}
	return body
}

// receive reads ahead, so that a held request learns when Envoy closes its side
// of the call. The reader ends when the handler has returned.
func receive(ctx context.Context, stream grpc.ServerStream, end context.CancelCauseFunc) <-chan wire.Borrowed {
	messages := make(chan wire.Borrowed)
	go func() {
		for {
			var m wire.Borrowed
			if err := stream.RecvMsg(&m); err != nil {
				end(err)
				return
			}
			select {
			case messages <- m:
			case <-ctx.Done():
				m.Free()
				return
			}
		}
	}()
	return messages
}
