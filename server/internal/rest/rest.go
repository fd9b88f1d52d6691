// Package rest is how our gRPC services look as JSON over HTTP.
package rest

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"

	"github.com/grpc-ecosystem/grpc-gateway/v2/runtime"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
)

// NewGateway returns a mux for generated routes. Each calls admit before it reads a body, and writeError if it fails.
func NewGateway(
	admit func(context.Context, *http.Request) metadata.MD, writeError func(http.ResponseWriter, *http.Request, error),
) *runtime.ServeMux {
	failed := func(_ context.Context, _ *runtime.ServeMux, _ runtime.Marshaler, w http.ResponseWriter, r *http.Request, err error) {
		writeError(w, r, err)
	}
	return runtime.NewServeMux(
		runtime.WithMarshalerOption(runtime.MIMEWildcard, &runtime.HTTPBodyMarshaler{Marshaler: codec{}}),
		runtime.WithIncomingHeaderMatcher(forwarded),
		runtime.WithMetadata(admit),
		runtime.WithErrorHandler(failed),
		runtime.WithRoutingErrorHandler(noRoute),
		// Both would read a form from the body, and `curl -d` calls JSON a form.
		runtime.WithDisablePathLengthFallback(),
		runtime.WithDisableHTTPMethodOverride(),
	)
}

// forwarded picks the headers that become metadata. The gateway adds authorization itself.
func forwarded(header string) (string, bool) {
	name := strings.ToLower(header)
	return name, name == "traceparent" || name == "tracestate" || name == "accept"
}

// NoRoute returns the error for a path that is not served.
func NoRoute(r *http.Request) error {
	return status.Errorf(codes.NotFound, "there is no route %.200q", r.URL.Path)
}

func noRoute(_ context.Context, _ *runtime.ServeMux, _ runtime.Marshaler, w http.ResponseWriter, r *http.Request, httpStatus int) {
	switch httpStatus {
	case http.StatusNotFound:
		WriteError(w, NoRoute(r))
	case http.StatusMethodNotAllowed:
		Fail(w, httpStatus, codes.Unimplemented, fmt.Sprintf("the route %.200q does not take %.20s", r.URL.Path, r.Method))
	default:
		Fail(w, httpStatus, codes.InvalidArgument, fmt.Sprintf("the path %.200q is malformed", r.URL.Path))
	}
}

// Only serves one HTTP method, and refuses the others as a generated route does.
func Only(method string, serve http.HandlerFunc) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method != method {
			noRoute(r.Context(), nil, nil, w, r, http.StatusMethodNotAllowed)
			return
		}
		serve(w, r)
	})
}

// WriteError answers with a gRPC status error.
func WriteError(w http.ResponseWriter, err error) {
	if known, ok := errors.AsType[*runtime.HTTPStatusError](err); ok {
		s, coded := status.FromError(known.Err)
		if !coded {
			s = status.New(codes.InvalidArgument, known.Err.Error())
		}
		Fail(w, known.HTTPStatus, s.Code(), s.Message())
		return
	}
	s := status.Convert(err)
	Fail(w, runtime.HTTPStatusFromCode(s.Code()), s.Code(), s.Message())
}

// Fail answers with an error in the JSON form of google.rpc.Status.
func Fail(w http.ResponseWriter, httpStatus int, code codes.Code, message string) {
	if httpStatus == http.StatusUnauthorized {
		w.Header().Set("WWW-Authenticate", "Bearer")
	}
	Write(w, httpStatus, struct {
		Code    uint32 `json:"code"`
		Message string `json:"message"`
	}{uint32(code), message})
}

// Write answers with v as JSON.
func Write(w http.ResponseWriter, httpStatus int, v any) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(httpStatus)
	encoder := json.NewEncoder(w)
	encoder.SetEscapeHTML(false) // never sniffed as HTML, and read in terminals
	_ = encoder.Encode(v)        // the caller has hung up
}

// ReadBody returns the rest of a body. The server's own are in memory already, and are not copied.
func ReadBody(body io.Reader) ([]byte, error) {
	if whole, ok := body.(interface{ Rest() ([]byte, error) }); ok {
		return whole.Rest()
	}
	return io.ReadAll(body)
}
