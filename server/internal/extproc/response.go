package extproc

import (
	"context"
	"net/http"
	"strconv"
	"sync"

	filterv3 "github.com/envoyproxy/go-control-plane/envoy/extensions/filters/http/ext_proc/v3"
	extprocv3 "github.com/envoyproxy/go-control-plane/envoy/service/ext_proc/v3"

	"github.com/quotaweir/quotaweir/server/internal/envoyhttp"
	"github.com/quotaweir/quotaweir/server/internal/llm"
	"github.com/quotaweir/quotaweir/server/internal/reply"
)

// awaitBody asks for the request's body. Only replies to headers can change the
// mode, so the reply to the response's headers narrows it.
var awaitBody = &filterv3.ProcessingMode{
	RequestBodyMode:     filterv3.ProcessingMode_BUFFERED,
	RequestTrailerMode:  filterv3.ProcessingMode_SEND,
	ResponseHeaderMode:  filterv3.ProcessingMode_SEND,
	ResponseBodyMode:    filterv3.ProcessingMode_STREAMED,
	ResponseTrailerMode: filterv3.ProcessingMode_SEND,
}

// restOfExchange asks for no more of a decided request's response than is needed.
func (x *exchange) restOfExchange() *filterv3.ProcessingMode {
	mode := &filterv3.ProcessingMode{ResponseHeaderMode: filterv3.ProcessingMode_SEND}
	if x.body != nil {
		mode.ResponseBodyMode = filterv3.ProcessingMode_STREAMED
	}
	if x.tab != nil {
		// Envoy ends the call when it has nothing more to send. While trailers may
		// yet come, it keeps the call, and so the slots, until the response ends.
		mode.ResponseTrailerMode = filterv3.ProcessingMode_SEND
	}
	return mode
}

func (x *exchange) responseHeaders(ctx context.Context, m *extprocv3.HttpHeaders) error {
	header := func(name string) string { return envoyhttp.Header(m.GetHeaders(), name) }
	x.status, _ = strconv.Atoi(header(":status")) // Envoy has checked it
	late := x.status == http.StatusGatewayTimeout || x.status == http.StatusRequestTimeout
	x.timedOut = late && header("x-envoy-upstream-service-time") == "" // the router adds that to every answer of an upstream
	var edit edits
	if x.decision != nil {
		var client reply.Headers
		client.Response(x.decision)
		edit.setAll(&client)
	} else if x.request != nil && !x.upstreamFailed() {
		// The body never came, and this is no error of Envoy's own, as for one too large.
		// With no request at all, it is an earlier filter's answer, as to a CORS preflight.
		return x.misconfigured("allow_mode_override must be true")
	}
	if m.GetEndOfStream() {
		x.settle(ctx)
	} else if x.tab.countsTokens() || (x.tab != nil && x.watched) {
		x.readBody(ctx, header, &edit)
	}
	return x.stream.Send(&extprocv3.ProcessingResponse{
		Response: &extprocv3.ProcessingResponse_ResponseHeaders{
			ResponseHeaders: &extprocv3.HeadersResponse{Response: edit.common()},
		},
		ModeOverride: x.restOfExchange(),
	})
}

// upstreamFailed counts a redirect too: no work was done, and the client will send the request again.
func (x *exchange) upstreamFailed() bool { return x.status >= http.StatusMultipleChoices }

func (x *exchange) readBody(ctx context.Context, header func(string) string, edit *edits) {
	// A body that cannot be read passes as it is, and keeps its estimate.
	x.body, _ = llm.NewResponse(llm.ResponseHead{
		ContentType:     header("content-type"),
		ContentEncoding: header("content-encoding"),
		Header:          header,
		HideUsage:       x.hideUsage && !x.upstreamFailed(),
		Abandoned:       ctx.Done(),
	})
	if x.body != nil && x.body.Rewrites() {
		edit.remove("content-length")
		edit.remove("content-encoding")
	}
}

var spareBodies = sync.Pool{New: func() any { return new([]byte) }}

func (x *exchange) responseBody(ctx context.Context, m *extprocv3.HttpBody) error {
	if x.status == 0 && x.tab.countsTokens() {
		return x.misconfigured("response_header_mode must be SEND")
	}
	var edit edits
	if x.body != nil {
		out := spareBodies.Get().(*[]byte)
		defer spareBodies.Put(out) // Send has copied it by then
		if *out = x.body.Feed((*out)[:0], m.GetBody(), m.GetEndOfStream()); x.body.Rewrites() {
			edit.replaceBody(*out)
		}
	}
	// A client acts on a stream's last event, and does not wait for the body to end.
	if m.GetEndOfStream() || x.body != nil && x.body.Over() {
		x.settle(ctx)
	}
	return x.stream.Send(&extprocv3.ProcessingResponse{Response: &extprocv3.ProcessingResponse_ResponseBody{
		ResponseBody: &extprocv3.BodyResponse{Response: edit.common()},
	}})
}

func (x *exchange) responseTrailers(ctx context.Context) error {
	if x.body != nil {
		x.body.Feed(nil, nil, true) // all that can be left is an unfinished event, which clients discard
	}
	x.settle(ctx)
	return x.stream.Send(&extprocv3.ProcessingResponse{Response: &extprocv3.ProcessingResponse_ResponseTrailers{
		ResponseTrailers: &extprocv3.TrailersResponse{},
	}})
}
