package intake

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/mem"
	"google.golang.org/grpc/status"

	"github.com/quotaweir/quotaweir/ratelimit"
)

const (
	// Small is the size up to which a body needs no room, and so never waits. The bound on calls in flight covers these.
	Small = 64 << 10
	// pooled is the size up to which a body's memory is used again.
	pooled = 1 << 20
)

// TooLargeError is a message past a bound.
type TooLargeError struct {
	Limit int
	// Of says what there are too many of, if not bytes.
	Of string
}

func (e *TooLargeError) Error() string {
	switch {
	case e.Of != "":
		return fmt.Sprintf("too many %s: at most %d are allowed", e.Of, e.Limit)
	case e.Limit%(1<<20) == 0:
		return fmt.Sprintf("the body is too large: at most %d MiB (%d bytes) are allowed", e.Limit>>20, e.Limit)
	}
	return fmt.Sprintf("the body is too large: at most %d bytes are allowed", e.Limit)
}

// GRPCStatus has the code that grpc-go gives a message of too many bytes.
func (e *TooLargeError) GRPCStatus() *status.Status {
	if e.Of != "" {
		return status.New(codes.InvalidArgument, e.Error())
	}
	return status.New(codes.ResourceExhausted, e.Error())
}

// Refused reports whether err says that a message was too large or found no room, and not that its call broke.
func Refused(err error) bool {
	_, tooLarge := errors.AsType[*TooLargeError](err)
	return tooLarge || errors.Is(err, ratelimit.ErrOverloaded)
}

// Body is a message in memory. Call [Body.Free] when done with it.
type Body struct {
	// Bytes may be used again for another message: nothing that outlives the body may point into it.
	Bytes []byte

	buffer mem.Buffer // set if Bytes is from the pool
	claim  *claim     // nil for a small body
}

// Keep moves the body's room to the half of the budget that is for long waits, and reports whether it fits there.
func (b *Body) Keep() bool { return b.claim == nil || b.claim.keep() }

// Discard gives up the bytes and keeps their room, for a caller that holds on to a copy.
func (b *Body) Discard() {
	if b.buffer != nil {
		b.buffer.Free()
	}
	b.Bytes, b.buffer = nil, nil
}

// Free gives up the bytes and their room. It may be called again.
func (b *Body) Free() {
	b.Discard()
	if b.claim != nil {
		b.claim.free()
		b.claim = nil
	}
}

// resize makes space for size bytes in all.
func (b *Body) resize(size int) {
	var grown Body
	if pool := mem.DefaultBufferPool(); size <= pooled {
		space := pool.Get(size)
		grown.Bytes, grown.buffer = (*space)[:0], mem.NewBuffer(space, pool)
	} else {
		grown.Bytes = make([]byte, 0, size)
	}
	grown.Bytes = append(grown.Bytes, b.Bytes...)
	b.Discard()
	b.Bytes, b.buffer = grown.Bytes, grown.buffer
}

// source is a body that has yet to be read.
type source struct {
	io.Reader
	// length is negative if it is not known.
	length, limit int
	patience      time.Duration
}

// read returns the whole of a source. After an error a Read may still be under way: the caller must end the call.
func (b *Budget) read(ctx context.Context, s source) (Body, error) {
	if s.length > s.limit {
		return Body{}, &TooLargeError{Limit: s.limit}
	}
	var body Body
	if s.length <= Small {
		start, err := io.ReadAll(io.LimitReader(s, Small+1))
		if body.Bytes = start; err != nil {
			return Body{}, err
		} else if len(start) > s.limit {
			return Body{}, &TooLargeError{Limit: s.limit}
		} else if len(start) <= Small {
			return body, nil
		}
	}

	ctx, evict := context.WithCancelCause(ctx)
	defer evict(nil)
	room := &claim{budget: b, evict: evict}
	body.claim = room
	// Nothing but the end of the call interrupts a Read, so it cannot be made here.
	filled := make(chan error)
	go func() {
		err := body.fill(ctx, s)
		select {
		case filled <- err:
			if err == nil {
				return
			}
		case <-ctx.Done():
		}
		body.Free()
	}()
	var err error
	select {
	case err = <-filled:
	case <-ctx.Done():
		err = context.Cause(ctx)
	}
	if err == nil {
		return body, nil
	}
	room.free()
	if errors.Is(err, ratelimit.ErrOverloaded) {
		b.refused.Add(1)
	}
	return Body{}, err
}

// fill reads the rest of a large body. One of known length gets all its room at once, or many could each have a part and none finish.
func (b *Body) fill(ctx context.Context, s source) error {
	defer b.claim.arrived()
	for room := len(b.Bytes); len(b.Bytes) != s.length; {
		have := len(b.Bytes)
		if have > s.limit {
			return &TooLargeError{Limit: s.limit}
		}
		if have == room {
			if room = s.length; room < 0 {
				room = min(2*have, s.limit+1, max(2*b.claim.budget.half, have+1))
			}
			if err := b.claim.grow(ctx, room, s.patience); err != nil {
				return err
			}
			b.resize(room)
		}
		n, err := s.Read(b.Bytes[have:room])
		if b.Bytes = b.Bytes[:have+n]; (have+n)/step > have/step {
			b.claim.step()
		}
		switch {
		case errors.Is(err, io.EOF) && have+n < s.length:
			return io.ErrUnexpectedEOF
		case errors.Is(err, io.EOF):
			s.length = have + n
		case err != nil:
			return err
		}
	}
	if len(b.Bytes) > s.limit {
		return &TooLargeError{Limit: s.limit}
	}
	return nil
}
