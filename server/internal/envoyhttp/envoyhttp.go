// Package envoyhttp holds what ext_authz and ext_proc share: how they choose a
// domain, and how they read an HTTP request as Envoy describes it.
package envoyhttp

import (
	"cmp"
	"context"
	"strconv"
	"strings"

	corev3 "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/structpb"

	"github.com/quotaweir/quotaweir/policy"
)

// Domain chooses by name (ext_authz's context extension; may be empty), else by
// the call's x-quota-domain metadata, else by host. It returns nil if no domain
// claims the request, and a gRPC error if the one named does not exist.
func Domain(ctx context.Context, set *policy.Set, name, host string) (*policy.Domain, error) {
	if name == "" {
		name = fromFilter(ctx, "x-quota-domain")
	}
	if name == "" {
		return set.ForHost(host), nil
	}
	if domain := set.Domain(name); domain != nil {
		return domain, nil
	}
	return nil, status.Errorf(codes.NotFound, "unknown domain %.64q", name)
}

// Peer returns the call's x-quota-peer metadata, or else the address that the
// request gives. Envoy's source.address may follow the caller's own x-forwarded-for.
func Peer(ctx context.Context, sourceAddress string) string {
	return cmp.Or(fromFilter(ctx, "x-quota-peer"), sourceAddress)
}

// fromFilter returns a value of the filter's initial_metadata, which no client's header reaches.
func fromFilter(ctx context.Context, key string) string {
	if values := metadata.ValueFromIncomingContext(ctx, key); len(values) > 0 {
		return values[0]
	}
	return ""
}

// Request reads the parts of a request that are in its headers. The caller adds
// Peer, Principal, Size and Body. md may be nil.
func Request(headers *corev3.HeaderMap, md *corev3.Metadata) *policy.HTTPRequest {
	return &policy.HTTPRequest{
		Method:   Header(headers, ":method"),
		Host:     Header(headers, ":authority"),
		Target:   Header(headers, ":path"),
		Header:   func(name string) string { return Header(headers, name) },
		Metadata: func(path string) string { return Metadata(md, path) },
	}
}

// Header returns a header's values, joined with commas.
func Header(headers *corev3.HeaderMap, name string) string {
	name = HeaderName(name)
	var values []string
	for _, h := range headers.GetHeaders() {
		if h.GetKey() == name {
			values = append(values, h.GetValue()+string(h.GetRawValue())) // only one is set
		}
	}
	return strings.Join(values, ",")
}

// HeaderName returns the name under which Envoy keeps a header.
func HeaderName(name string) string {
	if name == "host" {
		return ":authority"
	}
	return name
}

// Metadata returns the text at a path such as
// envoy.filters.http.jwt_authn.payload.sub. A list gives its items, joined with commas.
func Metadata(md *corev3.Metadata, path string) string {
	for i := range len(path) {
		if path[i] != '.' {
			continue
		}
		if v := lookup(md.GetFilterMetadata()[path[:i]], path[i+1:]); v != nil {
			return text(v)
		}
	}
	return ""
}

// lookup tries each dot as a separator, since keys hold dots too.
func lookup(s *structpb.Struct, path string) *structpb.Value {
	fields := s.GetFields()
	if v := fields[path]; v != nil || len(fields) == 0 {
		return v
	}
	for i := range len(path) {
		if path[i] != '.' {
			continue
		}
		if v := lookup(fields[path[:i]].GetStructValue(), path[i+1:]); v != nil {
			return v
		}
	}
	return nil
}

func text(v *structpb.Value) string {
	switch kind := v.GetKind().(type) {
	case *structpb.Value_StringValue:
		return kind.StringValue
	case *structpb.Value_NumberValue:
		return strconv.FormatFloat(kind.NumberValue, 'f', -1, 64)
	case *structpb.Value_BoolValue:
		return strconv.FormatBool(kind.BoolValue)
	case *structpb.Value_ListValue:
		var items []string
		for _, item := range kind.ListValue.GetValues() {
			items = append(items, text(item))
		}
		return strings.Join(items, ",")
	}
	return ""
}
