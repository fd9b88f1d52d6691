package extproc

import (
	"context"
	"errors"
	"math"
	"time"

	extprocv3 "github.com/envoyproxy/go-control-plane/envoy/service/ext_proc/v3"

	"github.com/quotaweir/quotaweir/internal/bound"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/ratelimit"
	"github.com/quotaweir/quotaweir/server/internal/intake"
	"github.com/quotaweir/quotaweir/server/internal/wire"
)

// Fields of ProcessingRequest and HttpBody.
const (
	requestRequestBody  = 4<<3 | wire.Nested
	requestResponseBody = 5<<3 | wire.Nested
	requestObserving    = 10<<3 | wire.Varint
	bodyBytes           = 1<<3 | wire.Nested
	bodyEndOfStream     = 2<<3 | wire.Varint
)

// pieceOfBody returns the part of a body that a message holds and the field it is in, or nil. It
// shares the message's memory, so that a prompt is not copied, and a long response leaves next to no garbage.
func pieceOfBody(message []byte) (body *extprocv3.HttpBody, in wire.Tag) {
	var err error
	for request := wire.Read(message, &err); request.Next(); {
		if request.Tag == requestObserving && request.Uint != 0 {
			return nil, 0
		}
		if request.Tag != requestRequestBody && request.Tag != requestResponseBody {
			continue
		}
		if body == nil {
			body = new(extprocv3.HttpBody)
		}
		in = request.Tag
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
		return nil, 0
	}
	return body, in
}

// arrival is a message, or why it was not taken in.
type arrival struct {
	message intake.Body
	refusal error
}

// receive reads ahead, so that a held request learns when Envoy closes its side
// of the call. The reader ends when the handler has returned.
func (x *exchange) receive(ctx context.Context, end context.CancelCauseFunc) <-chan arrival {
	arrivals := make(chan arrival)
	messages, patience := x.server.gate.Bodies.Messages(ctx, x.stream.RecvMsg, bound.Message), x.patience
	go func() {
		for {
			m, err := messages.Next(ctx, patience)
			if tooLarge, ok := errors.AsType[*intake.TooLargeError](err); ok {
				err = &policy.Invalid{Message: tooLarge.Error()}
			} else if err != nil && !errors.Is(err, ratelimit.ErrOverloaded) {
				end(err)
				return
			}
			select {
			case arrivals <- arrival{m, err}:
			case <-ctx.Done():
				m.Free()
				return
			}
			if err != nil {
				return
			}
		}
	}()
	return arrivals
}

// patience is endless once the request is let in: its response cannot be denied, and must be metered.
func (x *exchange) patience() time.Duration {
	if x.admitted.Load() {
		return math.MaxInt64
	}
	return intake.Patience
}

// refuse ends an exchange whose next message was not taken in. An error of the
// call would let the request pass unmetered wherever Envoy fails open.
func (x *exchange) refuse(ctx context.Context, cause error) error {
	x.done, x.left = true, true
	if x.decision != nil { // its estimate stays
		return nil
	}
	g, started := x.server.gate, time.Now()
	if x.domain == nil { // not even the headers were read
		g.Telemetry.Rejected(api)
		return x.stream.Send(x.denial(g.Engine.Refuse(&policy.Domain{Enabled: true}, cause)))
	}
	d := g.Engine.Refuse(x.domain, cause)
	g.Telemetry.Decided(ctx, api, d, started)
	if d.Verdict != ratelimit.Deny { // in shadow
		return nil
	}
	return x.stream.Send(x.denial(d))
}
