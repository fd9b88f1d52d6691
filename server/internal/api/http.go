package api

import (
	"context"
	"maps"
	"slices"
	"strings"
	"time"

	pb "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/internal/telemetry"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/ratelimit"
	"github.com/quotaweir/quotaweir/server/internal/envoyhttp"
	"github.com/quotaweir/quotaweir/server/internal/gate"
	"github.com/quotaweir/quotaweir/server/internal/reply"
	"github.com/quotaweir/quotaweir/server/internal/rpcerr"
)

// checkHTTP decides a request that middleware describes, as ext_authz would decide it for Envoy.
func (s *Service) checkHTTP(ctx context.Context, in *pb.HttpRequest, request *ratelimit.Request, started time.Time) (*pb.CheckQuotaResponse, error) {
	if in.GetSize() < 0 {
		return nil, rpcerr.Invalid("http.size is %d: it must be 0 or more", in.GetSize())
	}
	domain, err := envoyhttp.Domain(ctx, s.Engine.Policy(), request.Domain, in.GetHost())
	if err != nil {
		return nil, err
	}
	headers := lowerCase(in.GetHeaders())
	if domain == nil {
		if !request.DryRun {
			s.Telemetry.Unclaimed(telemetry.Check)
		}
		return &pb.CheckQuotaResponse{
			Decision: pb.Decision_DECISION_ALLOW, Action: pb.Action_ACTION_NONE, Bypassed: true, Http: httpReply(nil, headers),
		}, nil
	}

	var d *ratelimit.Decision
	read, err := domain.FromHTTP(facts(in, headers))
	request.Domain, request.Attributes = domain.Name, overlay(request.Attributes, read)
	switch {
	case in.Body == nil && in.GetBodyAvailable() && wantsBody(domain, request.Attributes, in, headers):
		return &pb.CheckQuotaResponse{Domain: domain.Name, Http: &pb.HttpReply{BodyNeeded: true}}, nil
	case err == nil:
		d, err = s.Engine.Check(ctx, request)
	}
	if err != nil {
		if d, err = gate.DenyUnreadable(s.Engine, domain, err); err != nil {
			return nil, err
		}
	}
	out := s.respond(ctx, request, d, started)
	out.Http = httpReply(d, headers)
	return out, nil
}

// wantsBody reports whether the policy reads the payload, or a size that only the payload tells.
func wantsBody(domain *policy.Domain, known policy.Attributes, in *pb.HttpRequest, headers map[string]string) bool {
	sizeKnown := in.GetSize() > 0 || headers["content-length"] != ""
	return (domain.NeedsBody() || !sizeKnown && known.Get("size") != "") && domain.MayNeedBody(known)
}

func facts(in *pb.HttpRequest, headers map[string]string) *policy.HTTPRequest {
	return &policy.HTTPRequest{
		Method: in.GetMethod(), Host: in.GetHost(), Target: in.GetTarget(), Peer: in.GetPeer(), Principal: in.GetPrincipal(),
		Size: max(in.GetSize(), int64(len(in.GetBody()))), Body: in.GetBody(),
		Header: func(name string) string { return headers[name] },
	}
}

// lowerCase returns headers itself if its names are in lower case already.
func lowerCase(headers map[string]string) map[string]string {
	mixed := false
	for name := range headers {
		mixed = mixed || name != strings.ToLower(name)
	}
	if !mixed {
		return headers
	}
	lower := make(map[string]string, len(headers))
	for _, name := range slices.Sorted(maps.Keys(headers)) {
		value := headers[name]
		name = strings.ToLower(name)
		if earlier, repeated := lower[name]; repeated {
			value = earlier + "," + value
		}
		lower[name] = value
	}
	return lower
}

// overlay adds what was read from the HTTP request to what the caller sent by name, which wins.
func overlay(sent, read policy.Attributes) policy.Attributes {
	if len(sent) == 0 {
		return read
	}
	all := slices.DeleteFunc(sent, func(a policy.Attribute) bool { return a.Value == "" })
	for _, a := range read {
		if all.Get(a.Name) == "" {
			all = append(all, a)
		}
	}
	return all
}

// httpReply takes a nil decision for a request that no domain claims.
func httpReply(d *ratelimit.Decision, sent map[string]string) *pb.HttpReply {
	out := &pb.HttpReply{}
	var h reply.Headers
	if d != nil {
		h.Response(d)
		out.ResponseHeaders = h.Map()
		if d.Verdict == ratelimit.Deny {
			out.Status, out.Body = uint32(reply.Status(d)), string(reply.Problem(d))
			return out
		}
		h.Upstream(d)
		out.RequestHeaders = h.Map()
	}
	out.RemoveRequestHeaders = slices.Collect(h.Remove(d))
	for name := range sent {
		if reply.ResponseOnly(name) {
			out.RemoveRequestHeaders = append(out.RemoveRequestHeaders, name)
		}
	}
	return out
}
