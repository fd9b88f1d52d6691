package extproc

import (
	"cmp"
	"context"
	"net/http"
	"strconv"
	"time"

	filterv3 "github.com/envoyproxy/go-control-plane/envoy/extensions/filters/http/ext_proc/v3"
	extprocv3 "github.com/envoyproxy/go-control-plane/envoy/service/ext_proc/v3"
	"google.golang.org/protobuf/types/known/structpb"

	"github.com/quotaweir/quotaweir/ratelimit"
	"github.com/quotaweir/quotaweir/server/internal/envoyhttp"
	"github.com/quotaweir/quotaweir/server/internal/llm"
	"github.com/quotaweir/quotaweir/server/internal/reply"
)

// requestHeaders decides at once, unless the decision may depend on the body.
func (x *exchange) requestHeaders(ctx context.Context, m *extprocv3.ProcessingRequest) error {
	x.headers = m.GetRequestHeaders().GetHeaders()
	x.request = envoyhttp.Request(x.headers, m.GetMetadataContext())
	x.readConnection(m.GetAttributes())
	x.request.Peer = envoyhttp.Peer(ctx, x.request.Peer)

	var err error
	if x.domain, err = envoyhttp.Domain(ctx, x.server.gate.Engine.Policy(), "", x.request.Host); err != nil {
		return x.server.gate.Fail(api, err)
	}
	var edit edits
	x.removeClientCopies(&edit)
	if x.domain == nil {
		x.server.gate.Telemetry.Unclaimed(api)
		x.done = true
		return x.stream.Send(requestHeadersReply(&edit, &filterv3.ProcessingMode{ResponseHeaderMode: filterv3.ProcessingMode_SKIP}))
	}
	r := x.request
	x.call = llm.Route(llm.Head{
		Method: r.Method, Target: r.Target, Header: r.Header, Empty: m.GetRequestHeaders().GetEndOfStream(), Tunnel: x.isTunnel(),
	})
	if !x.call.Empty && !x.call.Tunnel && x.mayNeedBody(ctx) {
		x.awaited = true
		return x.stream.Send(requestHeadersReply(&edit, awaitBody))
	}
	if err := x.decide(ctx, &edit); err != nil || x.done {
		return err
	}
	return x.forward(requestHeadersReply(&edit, x.restOfExchange()))
}

// readConnection takes what the filter's request_attributes give.
func (x *exchange) readConnection(attributes map[string]*structpb.Struct) {
	for _, s := range attributes { // one entry, named for the filter
		get := func(name string) string { return s.GetFields()[name].GetStringValue() }
		x.request.Peer = get("source.address")
		x.request.Principal = cmp.Or(get("connection.uri_san_peer_certificate"),
			get("connection.dns_san_peer_certificate"), get("connection.subject_peer_certificate"))
	}
}

// isTunnel reports a WebSocket or CONNECT request, whose body comes only after the response begins.
func (x *exchange) isTunnel() bool {
	r := x.request
	return r.Method == http.MethodConnect || r.Method == http.MethodGet && r.Header("upgrade") != ""
}

// removeClientCopies takes off the headers that only we may set.
func (x *exchange) removeClientCopies(edit *edits) {
	for _, h := range x.headers.GetHeaders() {
		if name := h.GetKey(); reply.Stripped(x.domain, name) {
			edit.remove(name)
			edit.reroute = true // the route may have been chosen by it
		}
	}
}

func (x *exchange) requestBody(ctx context.Context, body []byte) error {
	var edit edits
	switch {
	case x.request == nil:
		return x.misconfigured("request_header_mode must be SEND")
	case x.decision != nil && x.tab.countsTokens() && len(body) > 0:
		return x.misconfigured("request_body_mode must be BUFFERED")
	case x.decision != nil: // the filter does not allow a mode override
		return x.stream.Send(requestBodyReply(&edit))
	}
	if len(body) > 0 {
		x.request.Body, x.request.Size = body, int64(len(body))
	}
	if err := x.decide(ctx, &edit); err != nil || x.done {
		return err
	}
	return x.forward(requestBodyReply(&edit))
}

// requestTrailers decides a request that has trailers and no body, for which Envoy sends nothing else.
func (x *exchange) requestTrailers(ctx context.Context) error {
	if x.request == nil {
		return x.misconfigured("request_header_mode must be SEND")
	}
	answer := &extprocv3.ProcessingResponse{Response: &extprocv3.ProcessingResponse_RequestTrailers{
		RequestTrailers: &extprocv3.TrailersResponse{},
	}}
	if x.decision != nil {
		return x.stream.Send(answer)
	}
	if err := x.decide(ctx, new(edits)); err != nil || x.done {
		return err
	}
	return x.forward(answer)
}

// forward sends the reply that lets a decided request go on.
func (x *exchange) forward(answer *extprocv3.ProcessingResponse) error {
	answer.DynamicMetadata = metadata(x.decision)
	x.admitted.Store(true)
	err := x.stream.Send(answer)
	x.forwarded = err == nil
	return err
}

// decide checks the request, and denies it or waits out its delay. If it is to
// go on, edit gets the changes that the decision asks for.
func (x *exchange) decide(ctx context.Context, edit *edits) error {
	place, started := x.server.gate.Room.Place(), time.Now()
	defer place.Free()
	call, err := x.check(ctx, &place)
	x.request.Body = nil
	x.message.Discard() // call has a copy
	if err != nil {
		return x.server.gate.Fail(api, err)
	}
	if call != nil && x.decision.Verdict != ratelimit.Deny {
		x.rewrite(call, edit)
	}
	// From here on only a rewritten body is kept, in the room that the message had.
	if edit.body == nil {
		x.message.Free()
	} else if x.held() && !x.message.Keep() {
		x.decision = x.server.gate.Engine.Refuse(x.domain, errNoRoomToHold)
	}
	x.server.gate.Telemetry.Decided(ctx, api, x.decision, started)
	if err := x.enforce(ctx, &place); err != nil || x.done {
		return err
	}

	var upstream reply.Headers
	upstream.Upstream(x.decision)
	upstream.ProxyDelay(x.decision)
	edit.setAll(&upstream)
	edit.reroute = edit.reroute || x.decision.FallbackModel != ""
	return nil
}

func (x *exchange) rewrite(body *llm.Request, edit *edits) {
	counted := x.tab.countsTokens()
	changes := llm.Changes{AskUsage: counted && !x.domain.LLM.NoStreamOptions}
	// A call that is priced as the fallback must name it, even if it named no model before.
	if body.Model() != "" || counted {
		changes.Model = x.decision.FallbackModel
	}
	if counted && !x.call.Signs("accept-encoding") {
		edit.set("accept-encoding", "identity")
	}
	done := body.Rewrite(changes)
	x.hideUsage = done.AskedUsage
	if done.KeptModel {
		if x.decision.FallbackModel = ""; counted {
			x.tab.sent = body.Model()
		}
	} else if counted && changes.Model != "" {
		x.tab.estimate.Model = changes.Model
	}
	if done.Target != "" {
		edit.set(":path", done.Target)
	}
	if done.Body != nil {
		edit.replaceBody(done.Body)
		if x.request.Header("content-length") != "" {
			edit.set("content-length", strconv.Itoa(len(done.Body)))
		}
	}
}
