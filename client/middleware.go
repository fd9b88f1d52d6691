package client

import (
	"bytes"
	"context"
	"io"
	"net/http"
	"strings"

	quotaweirv1 "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
)

// Middleware puts the policy in front of a handler. It hands the server the
// request's facts, waits out a delay, answers a denial itself, sets the quota
// headers, and frees slots when the handler returns or panics.
//
// On a fallback, the handler must use the model in the request header x-quota-model.
func (c *Client) Middleware(opts GuardOptions) func(http.Handler) http.Handler {
	g := c.newGuard(opts)
	return func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { g.serve(w, r, next) })
	}
}

func (g *guard) serve(w http.ResponseWriter, r *http.Request, next http.Handler) {
	ctx, body := r.Context(), r.Body
	var readBody func() ([]byte, error)
	if body != nil && body != http.NoBody && r.ContentLength != 0 {
		readBody = func() ([]byte, error) {
			data, err := io.ReadAll(http.MaxBytesReader(w, r.Body, g.opts.MaxBody))
			body = io.NopCloser(bytes.NewReader(data))
			return data, err
		}
	}
	d := g.decide(ctx, httpFacts(r), readBody)
	reply := d.GetHttp()
	for name, value := range reply.GetResponseHeaders() {
		w.Header().Set(name, value)
	}
	if !d.Allowed() {
		w.WriteHeader(int(reply.GetStatus()))
		w.Write([]byte(reply.GetBody()))
		return
	}

	defer g.finish(ctx, d)
	if err := d.sleep(ctx); err != nil {
		// Returning in silence would answer 200 if only a deadline has passed.
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
		return
	}
	r = r.WithContext(context.WithValue(ctx, decisionKey{}, d))
	r.Body, r.Header = body, r.Header.Clone()
	rewriteHeaders(r.Header, reply, http.CanonicalHeaderKey)
	next.ServeHTTP(w, r)
}

func httpFacts(r *http.Request) *quotaweirv1.HttpRequest {
	// RequestURI is as sent, whatever prefix a router has stripped from URL.
	target := r.RequestURI
	if !strings.HasPrefix(target, "/") {
		target = r.URL.RequestURI()
	}
	return &quotaweirv1.HttpRequest{
		Method:    validText(r.Method),
		Host:      validText(r.Host),
		Target:    validText(target),
		Peer:      validText(r.RemoteAddr),
		Principal: principal(r.TLS),
		Size:      max(r.ContentLength, 0),
		Headers:   joinHeaders(r.Header),
	}
}
