package server

import (
	"context"
	"errors"
	"io"

	"google.golang.org/grpc"

	"github.com/quotaweir/quotaweir/ratelimit"
	"github.com/quotaweir/quotaweir/server/internal/intake"
	"github.com/quotaweir/quotaweir/server/internal/rpcerr"
	"github.com/quotaweir/quotaweir/server/internal/wire"
)

var errNoMessage = rpcerr.Invalid("the call has no message")

// receiver reads the messages of a gRPC call within their bound and the budget, in place of RecvMsg.
type receiver struct {
	ctx      context.Context
	messages intake.Messages
	body     intake.Body
	// places is where a unary call has its own.
	places *places
}

func (r *receiver) receive(v any) (err error) {
	if r.body, err = r.messages.Decode(r.ctx, v); errors.Is(err, ratelimit.ErrOverloaded) {
		return rpcerr.Wrap(err)
	}
	return err
}

// receiveOnly is for a unary call, whose message keeps its room while it is worked on.
func (r *receiver) receiveOnly(v any) (err error) {
	// Only then, so that the usual call takes no lock. Stalled calls can keep half of the places at most.
	if r.places.crowded() {
		done := r.places.await(func() bool { return r.messages.Cut(errSlowBody) })
		defer func() {
			if done() {
				err = errSlowBody
			}
		}()
	}
	err = r.receive(v)
	if in, raw := v.(*wire.Inbound); !raw {
		r.body.Discard()
	} else if len(r.body.Bytes) > intake.Small {
		in.Release = r.body.Free
	}
	if errors.Is(err, io.EOF) {
		return errNoMessage
	}
	return err
}

type boundedStream struct {
	grpc.ServerStream
	in receiver
}

func (s *boundedStream) Context() context.Context { return s.in.ctx }

func (s *boundedStream) RecvMsg(v any) error {
	defer s.in.body.Free()
	return s.in.receive(v)
}
