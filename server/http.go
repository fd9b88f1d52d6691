package server

import (
	"crypto/tls"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/peer"

	"github.com/quotaweir/quotaweir/server/internal/rest"
)

func (s *Server) newHTTPServer() (*http.Server, error) {
	routes, err := s.routes()
	if err != nil {
		return nil, err
	}
	// A page that someone opens on this machine must not be able to post to loopback.
	sameOrigin := http.NewCrossOriginProtection()
	sameOrigin.SetDenyHandler(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		rest.Fail(w, http.StatusForbidden, codes.PermissionDenied, "a browser may not call this route from another origin")
	}))

	mux := http.NewServeMux()
	mux.Handle("/", s.identify(sameOrigin.Handler(rest.Bound(routes))))
	// The kubelet and most scrapers have no token or certificate to show.
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	mux.HandleFunc("GET /readyz", s.serveReady)
	mux.HandleFunc("GET /healthcheck", s.serveHealthcheck)
	mux.Handle("GET /metrics", s.opts.Telemetry.Handler())
	return &http.Server{
		Handler:           mux,
		ReadHeaderTimeout: 10 * time.Second,
		ReadTimeout:       time.Minute,
		WriteTimeout:      5 * time.Minute,
		IdleTimeout:       2 * time.Minute,
		// Its errors are failed handshakes, which any scanner or TCP probe causes.
		ErrorLog: slog.NewLogLogger(s.log.Handler(), slog.LevelDebug),
	}, nil
}

func (s *Server) serveHTTP() error {
	if s.opts.TLS == nil {
		return s.http.Serve(s.httpListener)
	}
	return s.http.Serve(tls.NewListener(s.httpListener, s.tlsConfig(tls.VerifyClientCertIfGiven, "h2", "http/1.1")))
}

// identify insists on a client certificate under mutual TLS, and describes the
// connection as gRPC would.
func (s *Server) identify(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Cache-Control", "no-store")
		if s.opts.mutualTLS() && (r.TLS == nil || len(r.TLS.VerifiedChains) == 0) {
			rest.Fail(w, http.StatusUnauthorized, codes.Unauthenticated, "a client certificate is required")
			return
		}
		caller := &peer.Peer{Addr: &net.UnixAddr{Name: r.RemoteAddr, Net: "unix"}}
		if addr, err := netip.ParseAddrPort(r.RemoteAddr); err == nil {
			caller.Addr = net.TCPAddrFromAddrPort(addr)
		}
		if r.TLS != nil {
			caller.AuthInfo = credentials.TLSInfo{State: *r.TLS}
		}
		next.ServeHTTP(w, r.WithContext(peer.NewContext(r.Context(), caller)))
	})
}
