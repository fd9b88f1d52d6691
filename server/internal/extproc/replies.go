package extproc

import (
	"bytes"
	"encoding/json"
	"net/http"
	"time"

	corev3 "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	filterv3 "github.com/envoyproxy/go-control-plane/envoy/extensions/filters/http/ext_proc/v3"
	extprocv3 "github.com/envoyproxy/go-control-plane/envoy/service/ext_proc/v3"
	typev3 "github.com/envoyproxy/go-control-plane/envoy/type/v3"
	"google.golang.org/protobuf/types/known/structpb"

	"github.com/quotaweir/quotaweir/ratelimit"
	"github.com/quotaweir/quotaweir/server/internal/envoyhttp"
	"github.com/quotaweir/quotaweir/server/internal/llm"
	"github.com/quotaweir/quotaweir/server/internal/reply"
)

// namespace holds the decision in Envoy's dynamic metadata.
const namespace = "quotaweir"

// edits are the changes that one reply makes to a request or a response.
type edits struct {
	headers extprocv3.HeaderMutation
	body    *extprocv3.BodyMutation
	reroute bool
}

func (e *edits) set(name, value string) {
	e.headers.SetHeaders = append(e.headers.SetHeaders, &corev3.HeaderValueOption{
		Header:       &corev3.HeaderValue{Key: name, RawValue: []byte(value)},
		AppendAction: corev3.HeaderValueOption_OVERWRITE_IF_EXISTS_OR_ADD,
	})
}

func (e *edits) setAll(h *reply.Headers) {
	for name, value := range h.All() {
		e.set(name, string(value))
	}
}

// remove takes a header off. Unlike ext_authz, ext_proc removes before it sets.
func (e *edits) remove(name string) { e.headers.RemoveHeaders = append(e.headers.RemoveHeaders, name) }

func (e *edits) replaceBody(body []byte) {
	e.body = &extprocv3.BodyMutation{Mutation: &extprocv3.BodyMutation_Body{Body: body}}
}

func (e *edits) common() *extprocv3.CommonResponse {
	common := &extprocv3.CommonResponse{BodyMutation: e.body, ClearRouteCache: e.reroute}
	if len(e.headers.SetHeaders)+len(e.headers.RemoveHeaders) > 0 {
		common.HeaderMutation = &e.headers
	}
	return common
}

func requestHeadersReply(e *edits, mode *filterv3.ProcessingMode) *extprocv3.ProcessingResponse {
	return &extprocv3.ProcessingResponse{
		Response: &extprocv3.ProcessingResponse_RequestHeaders{
			RequestHeaders: &extprocv3.HeadersResponse{Response: e.common()},
		},
		ModeOverride: mode,
	}
}

func requestBodyReply(e *edits) *extprocv3.ProcessingResponse {
	return &extprocv3.ProcessingResponse{Response: &extprocv3.ProcessingResponse_RequestBody{
		RequestBody: &extprocv3.BodyResponse{Response: e.common()},
	}}
}

func (x *exchange) denial(d *ratelimit.Decision) *extprocv3.ProcessingResponse {
	var (
		client reply.Headers
		edit   edits
	)
	client.Response(d)
	status, toGRPC := reply.Status(d), reply.IsGRPC(envoyhttp.Header(x.headers, "content-type"))
	body := client.AppendDenial(nil, d, status, toGRPC)
	edit.setAll(&client)
	if !toGRPC && x.isLLM() {
		status, body = x.wordForSDK(d, &edit)
	}
	return &extprocv3.ProcessingResponse{
		Response: &extprocv3.ProcessingResponse_ImmediateResponse{ImmediateResponse: &extprocv3.ImmediateResponse{
			Status:  &typev3.HttpStatus{Code: typev3.StatusCode(status)},
			Headers: &edit.headers,
			Body:    body,
			Details: "quotaweir_" + string(d.Reason),
		}},
		DynamicMetadata: metadata(d),
	}
}

// longestRetry is the longest that an SDK should sleep before it tries again.
const longestRetry = time.Minute

// wordForSDK returns a denial's status and body, with what the provider's own client reads beside the problem's members.
func (x *exchange) wordForSDK(d *ratelimit.Decision, edit *edits) (status int, body []byte) {
	denial := llm.Denial{Status: reply.Status(d), Reason: string(d.Reason), Message: reply.Detail(d)}
	denial.Lasting = denial.Status == http.StatusTooManyRequests && (d.RetryAfter == 0 || d.RetryAfter > longestRetry)
	x.call.Word(&denial)
	for _, h := range denial.Headers {
		edit.set(h[0], h[1])
	}
	members, _ := json.Marshal(denial.Members) // strings and numbers always encode
	body = bytes.TrimSuffix(reply.AppendProblem(nil, d, denial.Status), []byte("}\n"))
	return denial.Status, append(append(append(body, ','), members[1:]...), '\n')
}

func metadata(d *ratelimit.Decision) *structpb.Struct {
	return &structpb.Struct{Fields: map[string]*structpb.Value{namespace: structpb.NewStructValue(reply.Metadata(d))}}
}
