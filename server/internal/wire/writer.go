package wire

import (
	"encoding/binary"
	"strings"
	"unicode/utf8"

	"google.golang.org/protobuf/encoding/protowire"
)

// Writer appends protobuf fields to Buf.
type Writer struct{ Buf []byte }

// Mark is where the content of an open message starts.
type Mark int

func (w *Writer) tag(number protowire.Number, kind protowire.Type) {
	w.Buf = binary.AppendUvarint(w.Buf, protowire.EncodeTag(number, kind))
}

// Uint writes an integer, enum or boolean field, unless it is zero.
func (w *Writer) Uint(number protowire.Number, v uint64) {
	if v != 0 {
		w.tag(number, protowire.VarintType)
		w.Buf = binary.AppendUvarint(w.Buf, v)
	}
}

// String writes a string field that is known to be UTF-8.
func (w *Writer) String(number protowire.Number, s string) {
	w.tag(number, protowire.BytesType)
	w.Buf = append(binary.AppendUvarint(w.Buf, uint64(len(s))), s...)
}

// Text writes any text as a string field. Envoy would drop the whole answer,
// and so fail open, for one byte that is not UTF-8.
func (w *Writer) Text(number protowire.Number, s string) {
	if !utf8.ValidString(s) {
		s = strings.ToValidUTF8(s, "\uFFFD")
	}
	w.String(number, s)
}

// Bytes writes a bytes field, or a message that is already encoded.
func (w *Writer) Bytes(number protowire.Number, b []byte) {
	w.tag(number, protowire.BytesType)
	w.Buf = append(binary.AppendUvarint(w.Buf, uint64(len(b))), b...)
}

// Open starts a nested message, which [Writer.Close] ends.
func (w *Writer) Open(number protowire.Number) Mark {
	w.tag(number, protowire.BytesType)
	w.Buf = append(w.Buf, 0)
	return Mark(len(w.Buf))
}

// Close fills in a nested message's length. Most fit the one byte that Open
// left; the rest are moved up.
func (w *Writer) Close(m Mark) {
	if size := len(w.Buf) - int(m); size < 0x80 {
		w.Buf[m-1] = byte(size)
	} else {
		w.widen(int(m), size)
	}
}

func (w *Writer) widen(start, size int) {
	extra := protowire.SizeVarint(uint64(size)) - 1
	w.Buf = append(w.Buf, make([]byte, extra)...)
	copy(w.Buf[start+extra:], w.Buf[start:start+size])
	binary.PutUvarint(w.Buf[start-1:], uint64(size))
}

// Pair writes a message whose fields 1 and 2 are strings, such as a header.
func (w *Writer) Pair(number protowire.Number, key string, value []byte) {
	if size := 4 + len(key) + len(value); size < 0x80 && number < 16 {
		b := w.Buf
		b = append(b, byte(number<<3)|byte(Nested), byte(size), 1<<3|byte(Nested), byte(len(key)))
		b = append(append(b, key...), 2<<3|byte(Nested), byte(len(value)))
		b = append(b, value...)
		w.Buf = b
		return
	}
	pair := w.Open(number)
	w.String(1, key)
	w.Bytes(2, value)
	w.Close(pair)
}
