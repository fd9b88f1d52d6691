package intake

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/encoding"
	"google.golang.org/grpc/mem"
	"google.golang.org/grpc/status"

	"github.com/quotaweir/quotaweir/server/internal/wire"
)

// transport is the stream under a gRPC call. RecvMsg lets the sender send a whole
// message before it returns, so only here can a length be seen in time to say no.
type transport interface {
	// ReadMessageHeader fills a slice of any length, and lets the sender send that much.
	ReadMessageHeader(header []byte) error
	Read(n int) (mem.BufferSlice, error)
	RecvCompress() string
	WriteStatus(*status.Status) error
}

// Messages reads the messages of one gRPC call, whose server must use [wire.Codec].
type Messages struct {
	budget *Budget
	limit  int
	stream transport
	// recvMsg serves if another version of grpc-go has no such stream. Its messages then take no room.
	recvMsg func(any) error
	header  [5]byte
}

// Messages returns the reader for the call of ctx, whose messages may have limit bytes each.
func (b *Budget) Messages(ctx context.Context, recvMsg func(any) error, limit int) Messages {
	stream, _ := grpc.ServerTransportStreamFromContext(ctx).(transport)
	return Messages{budget: b, limit: limit, stream: stream, recvMsg: recvMsg}
}

// Cut ends the call with an error, and with it a read in another goroutine. It reports whether it could.
func (m *Messages) Cut(cause error) bool {
	return m.stream != nil && m.stream.WriteStatus(status.Convert(cause)) == nil
}

// Next returns the next message, or io.EOF. If it is large, patience then says how long it may wait for room.
// After any error the call must end.
func (m *Messages) Next(ctx context.Context, patience func() time.Duration) (Body, error) {
	body, err := m.next(ctx, patience)
	if len(body.Bytes) > Small {
		method, _ := grpc.Method(ctx)
		if err = countProto(body.Bytes, method); err != nil {
			body.Free()
		}
	}
	return body, err
}

// Decode reads the next message into v as RecvMsg would. Free the body when v is no longer used.
func (m *Messages) Decode(ctx context.Context, v any) (Body, error) {
	body, err := m.Next(ctx, func() time.Duration { return Patience })
	if err != nil {
		return body, err
	}
	if err := wire.Unmarshal(body.Bytes, v); err != nil {
		body.Free()
		return body, status.Errorf(codes.InvalidArgument, "the message is malformed: %v", err)
	}
	return body, nil
}

func (m *Messages) next(ctx context.Context, patience func() time.Duration) (Body, error) {
	if m.stream == nil {
		var in wire.Inbound
		if err := m.recvMsg(&in); err != nil || len(in.Buf) <= m.limit {
			return Body{Bytes: in.Buf}, err
		}
		return Body{}, &TooLargeError{Limit: m.limit}
	}
	if err := m.stream.ReadMessageHeader(m.header[:]); err != nil {
		return Body{}, err
	}
	length := int(min(binary.BigEndian.Uint32(m.header[1:]), uint32(m.limit)+1)) //nolint:gosec // a limit is a few MiB
	var (
		body Body
		err  error
	)
	if length <= min(Small, m.limit) {
		body, err = m.small(length)
	} else {
		body, err = m.budget.read(ctx, source{&streamReader{m.stream, firstAsk}, length, m.limit, patience()})
	}
	if compressed := m.header[0] != 0; err != nil || !compressed {
		return body, cutOff(err)
	}
	defer body.Free()
	return m.decompress(ctx, &body, patience())
}

func (m *Messages) small(length int) (Body, error) {
	parts, err := m.stream.Read(length)
	if err != nil {
		return Body{}, err
	}
	defer parts.Free()
	buffer := parts.MaterializeToBuffer(mem.DefaultBufferPool())
	return Body{Bytes: buffer.ReadOnlyData(), buffer: buffer}, nil
}

func cutOff(err error) error {
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return status.Error(codes.InvalidArgument, "the message is cut off")
	}
	return err
}

func (m *Messages) decompress(ctx context.Context, packed *Body, patience time.Duration) (Body, error) {
	compressor := encoding.GetCompressor(m.stream.RecvCompress())
	if compressor == nil {
		return Body{}, status.Error(codes.InvalidArgument, "the message is compressed, and grpc-encoding does not say how")
	}
	// A copy, since a read that is given up may outlive packed.
	plain, err := compressor.Decompress(bytes.NewReader(bytes.Clone(packed.Bytes)))
	if err != nil {
		return Body{}, status.Errorf(codes.InvalidArgument, "the message cannot be decompressed: %v", err)
	}
	packed.Free()
	body, err := m.budget.read(ctx, source{plain, -1, m.limit, patience})
	return body, cutOff(err)
}

const firstAsk = 2 * step

// streamReader asks for a large message in parts, so that a stall shows. Each part costs
// a round trip, so the next is as large as the sender's pace brings well within [stepTime].
type streamReader struct {
	stream transport
	ask    int
}

func (r *streamReader) Read(p []byte) (int, error) {
	const margin, maxGrowth = 4, 4
	n, began := min(len(p), r.ask), time.Now()
	if err := r.stream.ReadMessageHeader(p[:n]); err != nil {
		return 0, err
	}
	growth := min(stepTime.Seconds()/margin/time.Since(began).Seconds(), maxGrowth)
	r.ask = max(int(float64(n)*growth), firstAsk)
	return n, nil
}
