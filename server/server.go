// Package server puts an engine on the network: Envoy's rate limit, ext_authz and
// ext_proc services and quotaweir's own on a gRPC port, and JSON, probes and
// metrics on an HTTP port. It translates, and decides nothing.
package server

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"sync/atomic"

	"google.golang.org/grpc"
	"google.golang.org/grpc/health"

	"github.com/quotaweir/quotaweir/internal/telemetry"
	"github.com/quotaweir/quotaweir/server/internal/extproc"
	"github.com/quotaweir/quotaweir/server/internal/hold"
	"github.com/quotaweir/quotaweir/server/internal/intake"
)

// Server serves one engine on two ports, in each protocol that a proxy or a service may speak.
//
// It only translates, so the protocols agree, and it withdraws readiness before it
// stops. It waits out delays for Envoy, which ties up a call for each: past
// [Options.MaxHeld] of them, a request that would be delayed is denied.
type Server struct {
	opts     Options
	log      *slog.Logger
	door     *door
	room     *hold.Room
	bodies   *intake.Budget
	extProc  *extproc.Server
	services *registry
	health   *health.Server
	// healthNames are the services whose gRPC health follows readiness.
	healthNames []string

	grpc                       *grpc.Server
	http                       *http.Server
	grpcListener, httpListener net.Listener

	draining atomic.Bool
	// stopping ends when the drain does: calls that only wait must then return.
	stopping context.Context
	stop     context.CancelFunc
	// closeTelemetry is set if the telemetry is the server's own.
	closeTelemetry func(context.Context) error
}

// New binds both ports. Call [Server.Serve] next, which also frees them.
func New(opts Options) (*Server, error) {
	if opts.Engine == nil {
		return nil, errors.New("server: Options.Engine is required")
	}
	opts.MaxHeld = cmp.Or(opts.MaxHeld, DefaultMaxHeld)
	opts.MaxHeldPerKey = cmp.Or(opts.MaxHeldPerKey, max(opts.MaxHeld/8, 1))
	opts.MaxInFlight = cmp.Or(opts.MaxInFlight, DefaultMaxInFlight)
	opts.BodyBudget = cmp.Or(opts.BodyBudget, DefaultBodyBudget)
	opts.ShutdownTimeout = cmp.Or(opts.ShutdownTimeout, DefaultShutdownTimeout)
	s := &Server{opts: opts, log: cmp.Or(opts.Logger, slog.Default()), health: health.NewServer()}
	s.room = hold.New(opts.MaxHeld, opts.MaxHeldPerKey)
	s.bodies = intake.NewBudget(opts.BodyBudget)
	s.stopping, s.stop = context.WithCancel(context.Background())
	if err := s.build(); err != nil {
		s.shutDown()
		return nil, err
	}
	return s, nil
}

func (s *Server) build() (err error) {
	if s.opts.Telemetry == nil {
		engine := s.opts.Engine
		s.opts.Telemetry, err = telemetry.New(s.stopping, telemetry.Options{
			Version: s.opts.Info.Version, Policy: engine.Policy, Redact: engine.Redact, Logger: s.log,
		})
		if err != nil {
			return err
		}
		s.closeTelemetry = s.opts.Telemetry.Close
	}
	s.door = newDoor(&s.opts, s.room.Held, s.log)
	s.grpc = grpc.NewServer(s.grpcOptions()...)
	s.services = newRegistry(s.stopping, s.grpc, s.door)
	s.registerServices()
	if s.http, err = s.newHTTPServer(); err != nil {
		return err
	}
	if s.grpcListener, err = listen(s.opts.GRPC); err != nil {
		return fmt.Errorf("the gRPC port: %w", err)
	}
	if s.httpListener, err = listen(s.opts.HTTP); err != nil {
		return fmt.Errorf("the HTTP port: %w", err)
	}
	return nil
}

// GRPCAddr returns the bound gRPC address, in the form that [Options] take.
func (s *Server) GRPCAddr() string { return address(s.grpcListener) }

// HTTPAddr returns the bound HTTP address, in the form that [Options] take.
func (s *Server) HTTPAddr() string { return address(s.httpListener) }

// Serve serves until ctx ends or a port fails. It then withdraws readiness, goes
// on serving for [Options.Drain], releases held calls, and lets calls finish.
func (s *Server) Serve(ctx context.Context) error {
	s.warnIfExposed("grpc", s.grpcListener)
	s.warnIfExposed("http", s.httpListener)
	failed := make(chan error, 2)
	go func() { failed <- s.grpc.Serve(s.grpcListener) }()
	go func() { failed <- s.serveHTTP() }()
	go s.followReadiness()
	s.log.Info("serving", "grpc", s.GRPCAddr(), "http", s.HTTPAddr(), "tls", s.opts.TLS != nil)

	var err error
	select {
	case err = <-failed:
	case <-ctx.Done():
		s.drain()
	}
	s.shutDown()
	return err
}
