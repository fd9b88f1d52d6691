package rls

import (
	"fmt"

	"github.com/quotaweir/quotaweir/internal/bound"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/ratelimit"
	"github.com/quotaweir/quotaweir/server/internal/wire"
)

// request is a RateLimitRequest. Its slices are used again; its strings are not.
type request struct {
	domain      string
	hitsAddend  uint32
	descriptors []descriptor

	entries policy.Attributes // of all descriptors
	message []byte
	text    string // a copy of message, which every string is a part of
	err     error
}

// descriptor is a RateLimitDescriptor.
type descriptor struct {
	entries    policy.Attributes
	hitsAddend optional
	negative   bool

	overridden bool
	count      uint32
	unit       unit
	multiplier optional
}

// optional is one of protobuf's wrapped integers.
type optional struct {
	value uint64
	set   bool
}

func invalidf(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ratelimit.ErrInvalid, fmt.Sprintf(format, args...))
}

// decode reads a message with one allocation. Unlike the generated code it takes
// text that is not UTF-8: Envoy copies headers into entries as they come, and to
// refuse one would let its sender through wherever Envoy fails open.
//
// It checks the engine's bounds too: a call may become several of the engine's,
// and none may charge if another would be refused.
func (r *request) decode(message []byte) error {
	*r = request{descriptors: r.descriptors[:0], entries: r.entries[:0], message: message, text: string(message)}
	for f := wire.Read(message, &r.err); f.Next(); {
		switch f.Tag {
		case 1<<3 | wire.Nested:
			r.domain = r.string(f.Bytes)
		case 2<<3 | wire.Nested:
			if len(r.descriptors) == bound.Items {
				return invalidf("more than %d descriptors", bound.Items)
			}
			if err := r.decodeDescriptor(f.Enter()); err != nil {
				return err
			}
		case 3<<3 | wire.Varint:
			r.hitsAddend = uint32(f.Uint)
		}
	}
	if r.err != nil {
		return invalidf("malformed message: %v", r.err)
	}
	return nil
}

func (r *request) decodeDescriptor(f wire.Reader) error {
	var d descriptor
	first := len(r.entries)
	for f.Next() {
		switch f.Tag {
		case 1<<3 | wire.Nested:
			key, value := f.Pair()
			if len(r.entries)-first == bound.Items {
				return invalidf("a descriptor has more than %d entries", bound.Items)
			}
			if size := max(len(key), len(value)); size > bound.Text {
				return invalidf("entry %.64q has %d bytes: at most 64 KiB are allowed", key, size)
			}
			r.entries = append(r.entries, policy.Attribute{Name: r.string(key), Value: r.string(value)})
		case 2<<3 | wire.Nested:
			d.decodeOverride(f.Enter())
		case 3<<3 | wire.Nested:
			d.hitsAddend.decode(f.Enter())
		case 4<<3 | wire.Varint:
			d.negative = f.Uint != 0
		}
	}
	d.entries = r.entries[first:len(r.entries):len(r.entries)]
	r.descriptors = append(r.descriptors, d)
	return nil
}

func (d *descriptor) decodeOverride(f wire.Reader) {
	d.overridden = true
	for f.Next() {
		switch f.Tag {
		case 1<<3 | wire.Varint:
			d.count = uint32(f.Uint)
		case 2<<3 | wire.Varint:
			d.unit = unit(f.Uint)
		case 3<<3 | wire.Nested:
			d.multiplier.decode(f.Enter())
			d.multiplier.value = uint64(uint32(d.multiplier.value))
		}
	}
}

func (o *optional) decode(f wire.Reader) {
	o.set = true
	for f.Next() {
		if f.Tag == 1<<3|wire.Varint {
			o.value = f.Uint
		}
	}
}

// string returns a part of the message as the same part of its copy. A slice's
// capacity tells how far into the message it starts.
func (r *request) string(part []byte) string {
	if len(part) == 0 {
		return ""
	}
	start := cap(r.message) - cap(part)
	return r.text[start : start+len(part)]
}
