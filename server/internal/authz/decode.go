package authz

import (
	"bytes"
	"fmt"
	"slices"

	corev3 "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	"google.golang.org/protobuf/proto"

	"github.com/quotaweir/quotaweir/ratelimit"
	"github.com/quotaweir/quotaweir/server/internal/envoyhttp"
	"github.com/quotaweir/quotaweir/server/internal/reply"
	"github.com/quotaweir/quotaweir/server/internal/wire"
)

// request is what is read of a CheckRequest. Its bytes point into the message,
// which is used again: whatever goes to the policy is copied first.
type request struct {
	method, host, target []byte
	peer, principal      []byte
	size                 int64
	body                 []byte
	headers              []header

	// The context extensions.
	domain  []byte
	reserve bool

	// Metadata is decoded only if a policy asks: the request's, then the route's.
	rawMetadata [2][]byte
	metadata    [2]*corev3.Metadata

	err error
}

type header struct{ name, value []byte }

// decode reads a message without allocating. On a TCP port it has no HTTP part,
// and only the peer is known.
func (r *request) decode(message []byte) error {
	*r = request{headers: r.headers[:0]}
	for f := wire.Read(message, &r.err); f.Next(); {
		if f.Tag == 1<<3|wire.Nested {
			r.decodeAttributes(f.Enter())
		}
	}
	if r.err != nil {
		return fmt.Errorf("%w: malformed message: %w", ratelimit.ErrInvalid, r.err)
	}
	return nil
}

func (r *request) decodeAttributes(f wire.Reader) {
	for f.Next() {
		switch f.Tag {
		case 1<<3 | wire.Nested:
			r.decodeSource(f.Enter())
		case 4<<3 | wire.Nested:
			for g := f.Enter(); g.Next(); {
				if g.Tag == 2<<3|wire.Nested {
					r.decodeHTTP(g.Enter())
				}
			}
		case 10<<3 | wire.Nested:
			switch key, value := f.Pair(); string(key) {
			case "domain":
				r.domain = value
			case "reserve":
				r.reserve = string(value) == "true"
			}
		case 11<<3 | wire.Nested:
			r.rawMetadata[0] = f.Bytes
		case 13<<3 | wire.Nested:
			r.rawMetadata[1] = f.Bytes
		}
	}
}

func (r *request) decodeSource(f wire.Reader) {
	for f.Next() {
		switch f.Tag {
		case 1<<3 | wire.Nested:
			for address := f.Enter(); address.Next(); {
				if address.Tag == 1<<3|wire.Nested { // a socket address, and not a pipe
					_, r.peer = address.Pair()
				}
			}
		case 4<<3 | wire.Nested:
			r.principal = f.Bytes
		}
	}
}

func (r *request) decodeHTTP(f wire.Reader) {
	for f.Next() {
		switch f.Tag {
		case 2<<3 | wire.Nested:
			r.method = f.Bytes
		case 3<<3 | wire.Nested:
			name, value := f.Pair()
			r.headers = append(r.headers, header{name, value})
		case 4<<3 | wire.Nested:
			r.target = f.Bytes
		case 5<<3 | wire.Nested:
			r.host = f.Bytes
		case 9<<3 | wire.Varint:
			r.size = int64(f.Uint)
		case 11<<3 | wire.Nested, 12<<3 | wire.Nested: // body, raw_body
			if len(f.Bytes) > 0 {
				r.body = f.Bytes
			}
		case 13<<3 | wire.Nested: // header_map, sent with encode_raw_headers
			for list := f.Enter(); list.Next(); {
				if list.Tag == 1<<3|wire.Nested {
					r.headers = append(r.headers, decodeHeaderValue(list.Enter()))
				}
			}
		}
	}
}

func decodeHeaderValue(f wire.Reader) (h header) {
	for f.Next() {
		switch {
		case f.Tag == 1<<3|wire.Nested:
			h.name = f.Bytes
		case (f.Tag == 2<<3|wire.Nested || f.Tag == 3<<3|wire.Nested) && len(f.Bytes) > 0: // value, raw_value
			h.value = f.Bytes
		}
	}
	return h
}

// header returns a copy of a header's values, joined with commas.
func (r *request) header(name string) string {
	name = envoyhttp.HeaderName(name)
	var few [2][]byte
	values := few[:0]
	for i := range r.headers {
		if h := &r.headers[i]; string(h.name) == name {
			values = append(values, h.value)
		}
	}
	if len(values) == 1 {
		return string(values[0])
	}
	return string(bytes.Join(values, []byte{','}))
}

func (r *request) isGRPC() bool {
	return slices.ContainsFunc(r.headers, func(h header) bool { return string(h.name) == "content-type" && reply.IsGRPC(string(h.value)) })
}

func (r *request) metadataAt(path string) string {
	for i, raw := range r.rawMetadata {
		if len(raw) > 0 && r.metadata[i] == nil {
			r.metadata[i] = new(corev3.Metadata)
			_ = proto.Unmarshal(raw, r.metadata[i]) // what cannot be read is absent
		}
		if value := envoyhttp.Metadata(r.metadata[i], path); value != "" {
			return value
		}
	}
	return ""
}
