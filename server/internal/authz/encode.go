package authz

import (
	"bytes"

	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/quotaweir/quotaweir/ratelimit"
	"github.com/quotaweir/quotaweir/server/internal/reply"
	"github.com/quotaweir/quotaweir/server/internal/wire"
)

// The fields of CheckResponse and its parts.
const (
	fieldStatus          = 1
	fieldDenied          = 2
	fieldOK              = 3
	fieldDynamicMetadata = 4

	deniedStatus  = 1
	deniedHeaders = 2
	deniedBody    = 3

	okHeaders         = 2
	okHeadersToRemove = 5
	okResponseHeaders = 6
)

// answer encodes the response. d is nil for a request that no domain claims.
func (c *scratch) answer(d *ratelimit.Decision) *wire.Outbound {
	w := &c.out
	w.Buf = w.Buf[:0]
	if d != nil && d.Verdict == ratelimit.Deny {
		c.writeDenied(d)
	} else {
		c.writeOK(d)
	}
	if d != nil {
		metadata := w.Open(fieldDynamicMetadata)
		reply.WriteMetadata(w, d)
		w.Close(metadata)
	}
	return w.Message()
}

func (c *scratch) writeOK(d *ratelimit.Decision) {
	w := &c.out
	c.writeCode(fieldStatus, uint64(codes.OK))
	ok := w.Open(fieldOK)
	c.headers.Reset()
	if d != nil {
		c.headers.Response(d)
		c.writeHeaders(okResponseHeaders)
		c.headers.Upstream(d)
		c.headers.ProxyDelay(d)
		c.writeHeaders(okHeaders)
	}
	for name := range c.headers.Remove(d) {
		w.String(okHeadersToRemove, name)
	}
	for i := range c.request.headers {
		if name := c.request.headers[i].name; bytes.HasPrefix(name, []byte("x-quota-")) && reply.ResponseOnly(string(name)) {
			w.Bytes(okHeadersToRemove, name)
		}
	}
	w.Close(ok)
}

func (c *scratch) writeDenied(d *ratelimit.Decision) {
	w, status := &c.out, reply.Status(d)
	// Envoy goes by this code alone: with 0 it would allow, whatever follows.
	c.writeCode(fieldStatus, uint64(reply.Code(d)))
	denied := w.Open(fieldDenied)
	c.writeCode(deniedStatus, uint64(status))
	c.headers.Response(d)
	body := w.Open(deniedBody)
	w.Buf = c.headers.AppendDenial(w.Buf, d, status, c.request.isGRPC())
	w.Close(body)
	c.writeHeaders(deniedHeaders)
	w.Close(denied)
}

// writeCode writes a google.rpc.Status or an HttpStatus: each has its code first.
func (c *scratch) writeCode(field protowire.Number, code uint64) {
	status := c.out.Open(field)
	c.out.Uint(1, code)
	c.out.Close(status)
}

// writeHeaders uses the one form that overwrites on both the request and the
// response, in every Envoy: value, no append, and OVERWRITE_IF_EXISTS_OR_ADD.
func (c *scratch) writeHeaders(field protowire.Number) {
	const appendAction, overwrite = 3, 2
	for name, value := range c.headers.All() {
		option := c.out.Open(field)
		c.out.Pair(1, name, value)
		c.out.Uint(appendAction, overwrite)
		c.out.Close(option)
	}
}
