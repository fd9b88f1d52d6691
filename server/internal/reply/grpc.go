package reply

import (
	"encoding/base64"
	"net/http"
	"strings"

	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/quotaweir/quotaweir/ratelimit"
)

// Code returns the gRPC code of a denial.
func Code(d *ratelimit.Decision) codes.Code {
	switch Status(d) {
	case http.StatusBadRequest:
		return codes.InvalidArgument
	case http.StatusUnauthorized:
		return codes.Unauthenticated
	case http.StatusForbidden:
		return codes.PermissionDenied
	case http.StatusServiceUnavailable:
		return codes.Unavailable
	default:
		return codes.ResourceExhausted
	}
}

// IsGRPC reports whether Envoy answers a request of this content type as a gRPC call.
func IsGRPC(contentType string) bool {
	rest, ok := strings.CutPrefix(contentType, "application/grpc")
	return ok && (rest == "" || rest[0] == '+')
}

// AppendDenial appends a denial's body: [Problem] with this status, or for a gRPC
// caller the text that Envoy makes the message. The list then gains the gRPC status.
// Left to itself Envoy turns 429 into UNAVAILABLE, which a mesh retries, and for
// which it ejects the healthy pod.
func (h *Headers) AppendDenial(b []byte, d *ratelimit.Decision, httpStatus int, toGRPC bool) []byte {
	if !toGRPC {
		return AppendProblem(b, d, httpStatus)
	}
	info := &errdetails.ErrorInfo{Domain: "quotaweir", Reason: strings.ToUpper(string(d.Reason))}
	if d.LimitName != "" {
		info.Metadata = map[string]string{"limit_name": d.LimitName}
	}
	// Envoy drops a final line break from the message, but not from its copy in the details.
	message := strings.TrimSpace(strings.ToValidUTF8(Detail(d), "\ufffd"))
	s, _ := status.New(Code(d), message).WithDetails(info) // fails only for the code OK
	if d.RetryAfter > 0 {
		s, _ = s.WithDetails(&errdetails.RetryInfo{RetryDelay: durationpb.New(d.RetryAfter)})
	}
	h.AddInt("grpc-status", int64(Code(d)))
	if details, err := proto.Marshal(s.Proto()); err == nil {
		h.begin("grpc-status-details-bin").raw(base64.RawStdEncoding.EncodeToString(details))
	}
	return append(b, message...)
}
