package authz

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	corev3 "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	authv3 "github.com/envoyproxy/go-control-plane/envoy/service/auth/v3"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/ratelimit"
	"github.com/quotaweir/quotaweir/server/internal/gate"
	"github.com/quotaweir/quotaweir/server/internal/hold"
	"github.com/quotaweir/quotaweir/store/memory"
)

// rig is the service on a real engine whose clock stands at 10:30. One scratch
// serves all its calls, so what leaks from one to the next shows.
type rig struct {
	service
	t       testing.TB
	scratch scratch
}

func newRig(t testing.TB, text string) *rig {
	t.Helper()
	set, err := policy.Parse("test.yaml", []byte(text))
	if err != nil {
		t.Fatal(err)
	}
	clock := func() time.Time { return time.Date(2026, 1, 1, 10, 30, 0, 0, time.UTC) }
	engine, err := ratelimit.New(set, memory.New(memory.Options{Clock: clock}), ratelimit.Options{Clock: clock})
	if err != nil {
		t.Fatal(err)
	}
	return &rig{t: t, service: service{&gate.Gate{Engine: engine, Room: hold.New(1, 1)}}}
}

// encode makes a CheckRequest of the JSON of its attributes.
func encode(t testing.TB, attributes string) []byte {
	t.Helper()
	var request authv3.CheckRequest
	if err := protojson.Unmarshal([]byte(`{"attributes": {`+attributes+`}}`), &request); err != nil {
		t.Fatal(err)
	}
	message, _ := proto.Marshal(&request)
	return message
}

func http(fields string) string { return `"request": {"http": {` + fields + `}}` }

func (r *rig) try(ctx context.Context, attributes string) (*authv3.CheckResponse, error) {
	message := encode(r.t, attributes)
	answer, err := r.check(ctx, message, &r.scratch)
	if err != nil {
		return nil, err
	}
	clear(message) // gRPC's buffer is used again too
	response := new(authv3.CheckResponse)
	return response, proto.Unmarshal(answer.Bytes(), response)
}

// expect checks an answer's HTTP status and x-quota-remaining, given as "200 9".
func (r *rig) expect(want, attributes string) *authv3.CheckResponse {
	r.t.Helper()
	response, err := r.try(r.t.Context(), attributes)
	if err != nil {
		r.t.Fatal(err)
	}
	got := "200 " + valueOf(response.GetOkResponse().GetResponseHeadersToAdd(), "x-quota-remaining")
	if denied := response.GetDeniedResponse(); response.GetStatus().GetCode() != 0 {
		got = fmt.Sprintf("%d %s", denied.GetStatus().GetCode(), valueOf(denied.GetHeaders(), "x-quota-remaining"))
	}
	if strings.TrimSpace(got) != want {
		r.t.Errorf("%.200s: want %q, got %v", attributes, want, response)
	}
	return response
}

func valueOf(headers []*corev3.HeaderValueOption, name string) string {
	for _, h := range headers {
		if h.GetHeader().GetKey() == name && h.GetAppendAction() == corev3.HeaderValueOption_OVERWRITE_IF_EXISTS_OR_ADD {
			return h.GetHeader().GetValue()
		}
	}
	return ""
}

const byUser = `domain: d
attributes: {user: {header: x-user}}
limits: [{name: user, key: [user], quota: 3, per: hour}]`

func TestBothHeaderFormsReachOneCounter(t *testing.T) {
	r := newRig(t, byUser)
	r.expect("200 2", http(`"headers": {"x-user": "a,b"}`))
	r.expect("200 1", http(`"headerMap": {"headers": [{"key": "x-user", "rawValue": "YQ=="}, {"key": "x-user", "rawValue": "Yg=="}]}`))
	r.expect("200 0", http(`"headerMap": {"headers": [{"key": "x-user", "value": "a,b"}]}`))
	r.expect("200", http(`"headers": {"user": "a,b"}`))

	got := r.expect("429 0", http(`"headers": {"x-user": "a,b"}`))
	denied := got.GetDeniedResponse()
	if valueOf(denied.GetHeaders(), "retry-after") != "1800" || !strings.Contains(denied.GetBody(), `"status":429`) ||
		got.GetDynamicMetadata().AsMap()["limit_name"] != "user" {
		t.Errorf("denial: %v", got)
	}
}

func TestSources(t *testing.T) {
	r := newRig(t, sources)
	r.expect("200 9", `"source": {"address": {"socketAddress": {"address": "192.0.2.7", "portValue": 4}}}`) // TCP: no HTTP part
	r.expect("200", `"source": {"address": {"pipe": {"path": "192.0.2.7"}}}, "destination": {"address": {"socketAddress": {"address": "192.0.2.7"}}}`)
	r.expect("200 19", `"source": {"principal": "spiffe://a"}`)
	const claims = `{"filterMetadata": {"envoy.filters.http.jwt_authn": {"payload": {"sub": 42}}}}`
	r.expect("200 29", `"metadataContext": `+claims)
	r.expect("200 28", `"routeMetadataContext": `+claims)
	r.expect("200", "")

	const upload = `"method": "PUT", "host": "files.example", "path": "/x/../up?a=b", `
	r.expect("200 93", http(upload+`"size": -1, "headers": {"content-length": "7"}`))
	r.expect("200 90", http(upload+`"rawBody": "YWJj", "headers": {"content-length": "1"}`))
	r.expect("200 70", http(upload+`"size": 20, "body": "cut"`))
}

const sources = `domain: d
attributes:
  sub: {metadata: envoy.filters.http.jwt_authn.payload.sub}
meters: {cost: "max(size, 1)"}
limits:
  - {name: ip, match: {ip: 192.0.2.0/24}, key: [ip], quota: 10, per: day}
  - {name: principal, key: [principal], quota: 20, per: day}
  - {name: sub, key: [sub], quota: 30, per: day}
  - {name: upload, match: {method: PUT, host: files.example, path: /up}, quota: 100, per: day}`

func TestChoosingTheDomain(t *testing.T) {
	r := newRig(t, `{domain: a, hosts: ["*.a.example"], limits: [{name: all, quota: 10, per: day}]}
---
{domain: b, hosts: [b.example], limits: [{name: all, quota: 20, per: day}]}`)
	r.expect("200 9", http(`"host": "WWW.a.example:8443"`))
	r.expect("200 19", http(`"host": "www.a.example"`)+`, "contextExtensions": {"domain": "b"}`)
	r.expect("200 8", http(`"host": "www.a.example", "headers": {"x-quota-domain": "b"}`)) // a client cannot choose

	named := metadata.NewIncomingContext(t.Context(), metadata.Pairs("x-quota-domain", "b"))
	if got, err := r.try(named, http(`"host": "www.a.example"`)); valueOf(got.GetOkResponse().GetResponseHeadersToAdd(), "x-quota-remaining") != "18" {
		t.Errorf("by gRPC metadata: %v, %v", got, err)
	}
	if _, err := r.try(named, `"contextExtensions": {"domain": "typo"}`); status.Code(err) != codes.NotFound || !strings.Contains(err.Error(), "typo") {
		t.Errorf("an unknown domain: %v", err)
	}
	unclaimed := r.expect("200", http(`"host": "c.example", "headers": {"x-quota-action": "warn", "x-quota-mine": "1"}`))
	if got := unclaimed.GetOkResponse().GetHeadersToRemove(); !slices.Equal(got, []string{"x-quota-model", "x-quota-max-concurrency", "x-quota-action"}) {
		t.Errorf("an unclaimed request loses %v", got)
	}
}

func TestWhatCannotBeReadIsDeniedAndNotAnError(t *testing.T) {
	r := newRig(t, "domain: d\nlimits: [{name: model, key: [model], quota: 3, per: day}]")
	r.expect("200 2", http(`"body": "{\"model\": \"m\"}"`))
	r.expect("400", http(`"body": "{\"model\": \"m\""`))
	r.expect("400", http(`"body": "{\"model\": \"m\", \"model\": \"n\"}"`))
	if got := r.expect("400", http(`"body": "{\"model\": \"`+strings.Repeat("m", 65<<10)+`\"}"`)); !strings.Contains(got.GetDeniedResponse().GetBody(), "64 KiB") {
		t.Errorf("the bound is not named: %v", got)
	}
	r.expect("200 1", http(`"body": "{\"model\": \"m\"}"`))
}

func TestSlotsNeedAPromisedReport(t *testing.T) {
	r := newRig(t, `domain: d
limits: [{name: q, quota: 0, per: day, over: {action: throttle, model: small, rate: 10, per: minute, concurrency: 1}}]`)
	const reserve = `"contextExtensions": {"reserve": "true"}`
	if got := r.expect("200 0", reserve); got.GetDynamicMetadata().AsMap()["reservation"] == nil {
		t.Errorf("no reservation: %v", got)
	}
	r.expect("429 0", reserve)
	got := r.expect("200 0", "").GetOkResponse()
	if valueOf(got.GetHeaders(), "x-quota-max-concurrency") != "1" || valueOf(got.GetHeaders(), "x-quota-model") != "small" || len(got.GetHeadersToRemove()) > 0 {
		t.Errorf("upstream headers: %v", got)
	}
}

const plainGET = `"source": {"address": {"socketAddress": {"address": "192.0.2.7", "portValue": 50000}}},
	"request": {"time": "2026-01-01T00:00:00Z", "http": {"id": "1", "method": "GET", "path": "/v1/things", "host": "api.example", "headers": {
		":authority": "api.example", ":method": "GET", ":path": "/v1/things", ":scheme": "http", "accept": "*/*", "user-agent": "curl/8",
		"x-forwarded-for": "192.0.2.7", "x-forwarded-proto": "http", "x-request-id": "5d1c0e2a-7b54-4f0e-9a31-2c8d6f4b7e90", "x-user": "v1234"}}}`

func BenchmarkCheck(b *testing.B) {
	r := newRig(b, strings.Replace(byUser, "quota: 3", "rate: 1, burst: 1000000000", 1))
	message := encode(b, plainGET)
	b.ReportAllocs()
	for b.Loop() {
		if _, err := r.check(b.Context(), message, &r.scratch); err != nil {
			b.Fatal(err)
		}
	}
}

// FuzzCheck wants a sound answer or a clear error for any bytes, and for any
// message in the form that Envoy writes, the facts that the generated code reads.
func FuzzCheck(f *testing.F) {
	f.Add(encode(f, plainGET))
	f.Add(encode(f, http(`"size": -1, "rawBody": "e30=", "headerMap": {"headers": [{"key": "a", "rawValue": "YQ=="}]}`)+
		`, "source": {"principal": "p"}, "contextExtensions": {"domain": "d", "reserve": "true"}, "metadataContext": {"filterMetadata": {"a": {"b": [1]}}}`))
	f.Fuzz(func(t *testing.T, message []byte) {
		r := newRig(t, sources)
		answer, err := r.check(t.Context(), message, &r.scratch)
		if code := status.Code(err); code != codes.InvalidArgument && code != codes.NotFound {
			if err != nil || proto.Unmarshal(answer.Bytes(), new(authv3.CheckResponse)) != nil {
				t.Fatalf("a bad answer: %v", err)
			}
		}
		var parsed authv3.CheckRequest
		if (proto.UnmarshalOptions{DiscardUnknown: true}).Unmarshal(message, &parsed) != nil {
			return
		}
		message, _ = proto.Marshal(&parsed)
		got := &r.scratch.request
		if err := got.decode(message); err != nil {
			t.Fatal(err)
		}
		a := parsed.GetAttributes()
		h := a.GetRequest().GetHttp()
		want := []string{h.GetMethod(), h.GetHost(), h.GetPath(), a.GetSource().GetAddress().GetSocketAddress().GetAddress(),
			a.GetSource().GetPrincipal(), a.GetContextExtensions()["domain"]}
		domain, facts := r.scratch.copyFacts(), &r.scratch.http
		if !slices.Equal([]string{facts.Method, facts.Host, facts.Target, facts.Peer, facts.Principal, domain}, want) ||
			got.size != h.GetSize() || len(got.headers) != len(h.GetHeaders())+len(h.GetHeaderMap().GetHeaders()) {
			t.Fatalf("got %+v of %v", facts, &parsed)
		}
		for name, value := range h.GetHeaders() {
			if name != "host" && h.GetHeaderMap() == nil && got.header(name) != value {
				t.Fatalf("header %q is %q, want %q", name, got.header(name), value)
			}
		}
	})
}
