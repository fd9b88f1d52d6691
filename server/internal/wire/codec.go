// Package wire reads and writes protobuf without reflection, for the two calls
// that sit on every request of a mesh. Envoy's messages are deep and mostly
// unread here; to build their generated types would cost more than to decide.
package wire

import (
	"bytes"

	"google.golang.org/grpc/encoding"
	"google.golang.org/grpc/encoding/proto"
	"google.golang.org/grpc/mem"
	protobuf "google.golang.org/protobuf/proto"
)

// Codec is gRPC's proto codec, and also takes an [Inbound] and an [Outbound].
// Give it to the server with grpc.ForceServerCodecV2.
type Codec struct{}

var generated = encoding.GetCodecV2(proto.Name)

// Inbound receives a message's bytes. It can be used again.
type Inbound struct {
	Buf []byte
	// Release is set if Buf is borrowed, as a large message is, and gives it back before the call ends.
	Release func()
}

// Outbound is an encoded message.
type Outbound struct {
	buf   mem.SliceBuffer
	parts [1]mem.Buffer
}

// Message returns a copy of what w holds, for a handler to return. gRPC sends it
// after the handler has ended, so it cannot share w's memory.
func (w *Writer) Message() *Outbound {
	m := &Outbound{buf: bytes.Clone(w.Buf)}
	m.parts[0] = &m.buf
	return m
}

// Bytes returns the encoded message.
func (m *Outbound) Bytes() []byte { return m.buf }

// Name implements encoding.CodecV2.
func (Codec) Name() string { return proto.Name }

// Marshal implements encoding.CodecV2.
func (Codec) Marshal(v any) (mem.BufferSlice, error) {
	if m, ok := v.(*Outbound); ok {
		return m.parts[:], nil
	}
	return generated.Marshal(v)
}

// Unmarshal decodes a message that is in one piece. An [Inbound] borrows a large one.
func Unmarshal(data []byte, v any) error {
	switch m := v.(type) {
	case *Inbound:
		if len(data) > keepUpTo {
			m.Buf = data
		} else {
			m.Buf = append(m.Buf[:0], data...)
		}
		return nil
	case protobuf.Message:
		return protobuf.Unmarshal(data, m)
	}
	return generated.Unmarshal(mem.BufferSlice{mem.SliceBuffer(data)}, v)
}

// Unmarshal implements encoding.CodecV2.
func (Codec) Unmarshal(data mem.BufferSlice, v any) error {
	m, ok := v.(*Inbound)
	if !ok {
		return generated.Unmarshal(data, v)
	}
	m.Buf = m.Buf[:0]
	for _, part := range data {
		m.Buf = append(m.Buf, part.ReadOnlyData()...)
	}
	return nil
}
