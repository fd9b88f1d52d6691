package server

import (
	"context"
	"errors"
	"io"
	"net/http"
	"os"
	"time"

	"github.com/grpc-ecosystem/grpc-gateway/v2/runtime"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/quotaweir/quotaweir/internal/bound"
	"github.com/quotaweir/quotaweir/internal/methods"
	"github.com/quotaweir/quotaweir/ratelimit"
	"github.com/quotaweir/quotaweir/server/internal/intake"
	"github.com/quotaweir/quotaweir/server/internal/rest"
	"github.com/quotaweir/quotaweir/server/internal/rpcerr"
)

// linger is how long net/http may go on reading a refused body, to keep its connection.
const linger = time.Second

// errSlowBody is no 400, at which a sender would give its request up.
var errSlowBody = status.Error(codes.Unavailable, "the body came too slowly; nothing was charged")

// request is one HTTP request on its way in, and stands in for its body. It reads
// nothing until asked, and by then knows its method, its caller and its bound.
type request struct {
	site *site
	http *http.Request
	w    http.ResponseWriter

	limit int
	// method is the gRPC method that it has been admitted to, as caller.
	method string
	caller any
	// refusal is the answer, whatever a handler makes of a body that it cannot read.
	refusal error

	loaded bool
	body   intake.Body
	unread []byte
}

type requestKey struct{}

func requestOf(ctx context.Context) *request {
	r, _ := ctx.Value(requestKey{}).(*request)
	return r
}

// intercept puts a request in place of each body.
func (s *site) intercept(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, original *http.Request) {
		r := &request{site: s, http: original, w: w, limit: bound.Message}
		defer func() {
			if r.body.Free(); original.ContentLength != 0 && (!r.loaded || r.refusal != nil) {
				_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(linger)) // it has closed already
			}
		}()
		passed := original.WithContext(context.WithValue(original.Context(), requestKey{}, r))
		passed.Body = r
		next.ServeHTTP(w, passed)
	})
}

// admitToMethod is called by every JSON route before it reads a byte: it is the gateway's only hook that knows the method.
func (s *site) admitToMethod(ctx context.Context, _ *http.Request) metadata.MD {
	name, _ := runtime.RPCMethod(ctx)
	r := requestOf(ctx)
	switch m, known := s.services.unary[name]; {
	case r == nil || !known || r.method == name:
	case s.public && m.rule.Operator:
		r.refusal = rest.NoRoute(r.http)
	default:
		r.method = name
		_ = r.take(m.authenticate, m.rule.Bytes) // the route finds the refusal when it reads or calls
	}
	return nil
}

// take admits a request and reads its body.
func (r *request) take(authenticate methods.Authenticator, limit int) error {
	if r.admit(authenticate, limit) == nil {
		r.load()
	}
	return r.refusal
}

// admit checks the token, and then the declared length.
func (r *request) admit(authenticate methods.Authenticator, limit int) error {
	sent := metadata.MD{"authorization": r.http.Header.Values("Authorization")}
	r.limit = limit
	r.caller, r.refusal = authenticate(metadata.NewIncomingContext(r.http.Context(), sent))
	if r.refusal == nil && r.http.ContentLength > int64(limit) {
		r.refusal = &runtime.HTTPStatusError{HTTPStatus: http.StatusRequestEntityTooLarge, Err: &intake.TooLargeError{Limit: limit}}
	}
	return r.refusal
}

func (r *request) load() {
	if r.loaded || r.refusal != nil {
		return
	}
	if r.loaded = true; r.http.ContentLength == 0 {
		return
	}
	defer r.site.places.await(r.cut)()
	var err error
	r.body, err = r.site.bodies.ReadRequest(r.http, r.limit)
	r.unread = r.body.Bytes
	switch {
	case errors.Is(err, ratelimit.ErrOverloaded):
		r.refusal = &runtime.HTTPStatusError{HTTPStatus: http.StatusServiceUnavailable, Err: rpcerr.From(err)}
	case errors.Is(err, os.ErrDeadlineExceeded), errors.Is(err, context.Canceled):
		r.refusal = errSlowBody
	case err != nil:
		r.refusal = status.Error(codes.InvalidArgument, err.Error())
	}
}

func (r *request) cut() bool {
	return http.NewResponseController(r.w).SetReadDeadline(time.Now().Add(-time.Second)) == nil
}

// Rest returns what has not been read of the body, with no copy.
func (r *request) Rest() ([]byte, error) {
	r.load()
	rest := r.unread
	r.unread = nil
	return rest, r.refusal
}

func (r *request) Read(p []byte) (int, error) {
	if r.load(); r.refusal != nil {
		return 0, r.refusal
	}
	if len(r.unread) == 0 {
		return 0, io.EOF
	}
	n := copy(p, r.unread)
	r.unread = r.unread[n:]
	return n, nil
}

func (*request) Close() error { return nil }

// writeError answers for a JSON route.
func writeError(w http.ResponseWriter, failed *http.Request, err error) {
	if r := requestOf(failed.Context()); r != nil && r.refusal != nil {
		err = r.refusal
	}
	rest.WriteError(w, err)
}
