package wire

import "google.golang.org/protobuf/encoding/protowire"

// Tag is a field's number and wire type. Build one as number<<3 | [Varint] or
// [Nested]: a field of another type is then passed over, as protobuf does.
type Tag uint64

// The wire types that a [Reader] gives values for.
const (
	Varint Tag = Tag(protowire.VarintType)
	Nested Tag = Tag(protowire.BytesType) // also strings and bytes
)

// Reader walks the fields of one message.
type Reader struct {
	// Tag is the current field. Its value is Uint or Bytes, by its type.
	Tag   Tag
	Uint  uint64
	Bytes []byte

	rest []byte
	err  *error
}

// Read starts on a message. Should it be malformed, *err is set and the walk
// ends, so the readers of a message and all its parts can share one error.
func Read(message []byte, err *error) Reader { return Reader{rest: message, err: err} }

// Next moves to the next field, and reports whether there is one.
func (r *Reader) Next() bool {
	b := r.rest
	// Nearly every field is a short string or message with a low number.
	if len(b) >= 2 && b[0]&0x87 == byte(Nested) && b[0] >= 8 && b[1] < 0x80 {
		if end := 2 + int(b[1]); end <= len(b) {
			r.Tag, r.Bytes, r.rest = Tag(b[0]), b[2:end], b[end:]
			return true
		}
	}
	return len(b) > 0 && r.next()
}

func (r *Reader) next() bool {
	number, kind, n := protowire.ConsumeTag(r.rest)
	if n >= 0 {
		r.Tag, r.rest = Tag(protowire.EncodeTag(number, kind)), r.rest[n:]
		switch kind {
		case protowire.VarintType:
			r.Uint, n = protowire.ConsumeVarint(r.rest)
		case protowire.BytesType:
			r.Bytes, n = protowire.ConsumeBytes(r.rest)
		default:
			n = protowire.ConsumeFieldValue(number, kind, r.rest)
		}
	}
	if n < 0 {
		*r.err, r.rest = protowire.ParseError(n), nil
		return false
	}
	r.rest = r.rest[n:]
	return true
}

// Enter returns a reader of the current field's message.
func (r *Reader) Enter() Reader { return Read(r.Bytes, r.err) }

// Pair reads the current field as a map entry, or any message whose fields 1
// and 2 are strings.
func (r *Reader) Pair() (key, value []byte) {
	for entry := r.Enter(); entry.Next(); {
		switch entry.Tag {
		case 1<<3 | Nested:
			key = entry.Bytes
		case 2<<3 | Nested:
			value = entry.Bytes
		}
	}
	return key, value
}
