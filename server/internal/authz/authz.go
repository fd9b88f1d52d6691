// Package authz serves Envoy's external authorization service, version 3.
package authz

import (
	"bytes"
	"context"
	"time"

	authv3 "github.com/envoyproxy/go-control-plane/envoy/service/auth/v3"
	"google.golang.org/grpc"

	"github.com/quotaweir/quotaweir/internal/telemetry"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/ratelimit"
	"github.com/quotaweir/quotaweir/server/internal/envoyhttp"
	"github.com/quotaweir/quotaweir/server/internal/gate"
	"github.com/quotaweir/quotaweir/server/internal/intake"
	"github.com/quotaweir/quotaweir/server/internal/reply"
	"github.com/quotaweir/quotaweir/server/internal/wire"
)

type service struct{ *gate.Gate }

// scratch is the memory of one call.
type scratch struct {
	request request
	http    policy.HTTPRequest
	call    gate.Call
	headers reply.Headers
	out     wire.Writer
}

// Register adds the service to a server that uses [wire.Codec].
func Register(g grpc.ServiceRegistrar, deps *gate.Gate) {
	s := service{deps}
	wire.RegisterRefusing(g, &authv3.Authorization_ServiceDesc, s.check, s.refuse)
}

// refuse denies a request that is too large or finds no room. As an error it would pass wherever Envoy fails open.
func (s service) refuse(err error, c *scratch) (*wire.Outbound, error) {
	if !intake.Refused(err) {
		return nil, err
	}
	return c.answer(s.RefuseUnread(telemetry.Authz, err)), nil
}

func (s service) check(ctx context.Context, message []byte, c *scratch) (*wire.Outbound, error) {
	c.call = gate.Call{API: telemetry.Authz, Started: time.Now()}
	if err := c.request.decode(message); err != nil {
		return nil, s.Fail(telemetry.Authz, err)
	}
	name := c.copyFacts()
	domain, err := envoyhttp.Domain(ctx, s.Engine.Policy(), name, c.http.Host)
	if err != nil {
		return nil, s.Fail(telemetry.Authz, err)
	}
	if domain == nil {
		s.Telemetry.Unclaimed(telemetry.Authz)
		return c.answer(nil), nil
	}
	d, err := s.decide(ctx, domain, c)
	if err != nil {
		return nil, s.Fail(telemetry.Authz, err)
	}
	return c.answer(d), nil
}

func (s service) decide(ctx context.Context, domain *policy.Domain, c *scratch) (d *ratelimit.Decision, _ error) {
	if domain.NeedsBody() {
		c.http.Body = bytes.Clone(c.request.body)
	}
	attributes, err := domain.FromHTTP(&c.http)
	if release := wire.Releaser(ctx); release != nil {
		c.forgetMessage()
		release()
	}
	if err == nil {
		c.call.Request = ratelimit.Request{Attributes: attributes, Reserve: c.request.reserve, NoReport: !c.request.reserve}
		if d, err = s.Decide(ctx, domain, &c.call); err == nil {
			return d, nil
		}
	}
	if d, err = gate.DenyUnreadable(s.Engine, domain, err); err == nil {
		s.Telemetry.Decided(ctx, telemetry.Authz, d, c.call.Started)
	}
	return d, err
}

// forgetMessage keeps only what the answer needs of the request, so that a held call keeps no body.
func (c *scratch) forgetMessage() {
	kept := request{reserve: c.request.reserve}
	for _, h := range c.request.headers {
		if reply.ResponseOnly(string(h.name)) {
			kept.headers = append(kept.headers, header{name: bytes.Clone(h.name)})
		}
	}
	c.request, c.http.Body = kept, nil
}

// copyFacts fills c.http with strings that share one allocation, and returns
// the domain that the context extensions name.
func (c *scratch) copyFacts() (domain string) {
	r, h := &c.request, &c.http
	if h.Header == nil {
		h.Header, h.Metadata = r.header, r.metadataAt
	}
	h.Size, h.Body = max(r.size, int64(len(r.body))), nil // size is -1 when unknown

	all := c.out.Buf[:0]
	for _, part := range [...][]byte{r.method, r.host, r.target, r.peer, r.principal, r.domain} {
		all = append(all, part...)
	}
	c.out.Buf = all
	rest := string(all)
	next := func(part []byte) (s string) {
		s, rest = rest[:len(part)], rest[len(part):]
		return s
	}
	h.Method, h.Host, h.Target, h.Peer, h.Principal = next(r.method), next(r.host), next(r.target), next(r.peer), next(r.principal)
	return rest
}
