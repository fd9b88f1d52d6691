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
	"google.golang.org/grpc/status"
)

// MaxMessageBytes bounds a gRPC message and an HTTP body.
const MaxMessageBytes = 32 << 20

// NewGateway returns a mux for generated routes.
func NewGateway() *runtime.ServeMux {
	return runtime.NewServeMux(
		runtime.WithMarshalerOption(runtime.MIMEWildcard, &runtime.HTTPBodyMarshaler{Marshaler: codec{}}),
		runtime.WithIncomingHeaderMatcher(forwarded),
		runtime.WithErrorHandler(func(_ context.Context, _ *runtime.ServeMux, _ runtime.Marshaler, w http.ResponseWriter, _ *http.Request, err error) {
			WriteError(w, err)
		}),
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

func noRoute(_ context.Context, _ *runtime.ServeMux, _ runtime.Marshaler, w http.ResponseWriter, r *http.Request, httpStatus int) {
	switch httpStatus {
	case http.StatusNotFound:
		Fail(w, httpStatus, codes.NotFound, fmt.Sprintf("there is no route %.200q", r.URL.Path))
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
		Fail(w, known.HTTPStatus, codes.InvalidArgument, known.Err.Error())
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

var errTooLarge = errors.New("the body is too large: at most 32 MiB are allowed")

// Bound refuses bodies past [MaxMessageBytes], unread if their length is declared.
func Bound(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.ContentLength > MaxMessageBytes {
			Fail(w, http.StatusRequestEntityTooLarge, codes.ResourceExhausted, errTooLarge.Error())
			return
		}
		r.Body = http.MaxBytesReader(w, r.Body, MaxMessageBytes)
		next.ServeHTTP(w, r)
	})
}

// ReadBody reads a body that went through [Bound].
func ReadBody(body io.Reader) ([]byte, error) {
	data, err := io.ReadAll(body)
	if _, ok := errors.AsType[*http.MaxBytesError](err); ok {
		return nil, errTooLarge
	}
	return data, err
}
