package server

import (
	"context"
	"crypto/tls"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"time"

	"github.com/grpc-ecosystem/grpc-gateway/v2/runtime"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/peer"

	"github.com/quotaweir/quotaweir/server/internal/intake"
	"github.com/quotaweir/quotaweir/server/internal/rest"
)

const (
	// maxHeaderBytes is above the 60 KiB that Envoy passes on by default.
	maxHeaderBytes = 64 << 10

	// The public listener is for strangers, and a browser or an agent sends it little.
	publicHeaderBytes = 32 << 10
	publicConnections = 1024
	// publicShare of the calls in flight may be its, so that it cannot take the places of Envoy's.
	publicShare = 10
)

// site is what one HTTP listener serves. Its budget and its count of requests, which begins
// before a body is read, are its own: slow senders there take nothing from other listeners.
type site struct {
	*Server
	public  bool
	mux     *http.ServeMux
	gateway *runtime.ServeMux
	bodies  *intake.Budget
	places  places
}

func (s *Server) newSite(public bool) *site {
	site := &site{Server: s, public: public, mux: http.NewServeMux(), bodies: s.newBudget(), places: places{most: s.door.calls.most}}
	if public {
		site.places.most = max(site.places.most/publicShare, 1)
	}
	return site
}

// handle adds a route. admit may refuse a request before its body is read.
func (s *site) handle(pattern string, admit func(*request) error, next http.Handler) {
	serve := func(w http.ResponseWriter, r *http.Request) (err error) {
		if err := s.door.enter(&s.places); err != nil {
			return err
		}
		defer s.places.leave()
		defer s.door.recover(r.Pattern, &err)
		if err := admit(requestOf(r.Context())); err != nil {
			return err
		}
		next.ServeHTTP(w, r)
		return nil
	}
	// A page that someone opens on this machine must not be able to post to loopback.
	sameOrigin := http.NewCrossOriginProtection()
	sameOrigin.SetDenyHandler(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		rest.Fail(w, http.StatusForbidden, codes.PermissionDenied, "a browser may not call this route from another origin")
	}))
	s.mux.Handle(pattern, s.identify(sameOrigin.Handler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if err := serve(w, r); err != nil {
			rest.WriteError(w, err)
		}
	}))))
}

// listener returns the site as a listener, which asks for client certificates unless it is public.
func (s *site) listener(name, addr string) *listener {
	headerBytes, conns, clientAuth := maxHeaderBytes, max(s.opts.MaxInFlight, publicConnections), tls.VerifyClientCertIfGiven
	if s.public {
		headerBytes, conns, clientAuth = publicHeaderBytes, publicConnections, tls.NoClientCert
	}
	server := &http.Server{
		Handler:           s.intercept(s.mux),
		MaxHeaderBytes:    headerBytes,
		ConnState:         newConnections(conns).track,
		ReadHeaderTimeout: 10 * time.Second,
		ReadTimeout:       time.Minute,
		WriteTimeout:      5 * time.Minute,
		IdleTimeout:       2 * time.Minute,
		// What a connection may send before it is asked for, where the defaults are a MiB each.
		HTTP2: &http.HTTP2Config{
			MaxConcurrentStreams: 100, MaxReadFrameSize: 16 << 10, WriteByteTimeout: 30 * time.Second,
			MaxReceiveBufferPerConnection: 256 << 10, MaxReceiveBufferPerStream: 128 << 10,
		},
		// Its errors are failed handshakes, which any scanner or TCP probe causes.
		ErrorLog: slog.NewLogLogger(s.log.Handler(), slog.LevelDebug),
	}
	return &listener{
		name: name, addr: addr, spendsQuota: !s.public,
		serve: func(socket net.Listener) error {
			if s.opts.TLS != nil {
				socket = tls.NewListener(socket, s.tlsConfig(clientAuth, "h2", "http/1.1"))
			}
			return server.Serve(socket)
		},
		drain: func() { server.SetKeepAlivesEnabled(false) },
		stop: func(ctx context.Context) {
			if server.Shutdown(ctx) != nil {
				_ = server.Close()
			}
		},
	}
}

// identify insists on a client certificate under mutual TLS, and describes the
// connection as gRPC would.
func (s *site) identify(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Cache-Control", "no-store")
		if !s.public && s.opts.mutualTLS() && (r.TLS == nil || len(r.TLS.VerifiedChains) == 0) {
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
