// Package server puts an engine on the network: Envoy's rate limit, ext_authz and
// ext_proc services and quotaweir's own on a gRPC port, and JSON, probes and
// metrics on an HTTP port. A third port can serve tenants alone. It translates, and decides nothing.
package server

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync/atomic"

	"google.golang.org/grpc"
	"google.golang.org/grpc/health"

	"github.com/quotaweir/quotaweir/internal/telemetry"
	"github.com/quotaweir/quotaweir/server/internal/extproc"
	"github.com/quotaweir/quotaweir/server/internal/hold"
	"github.com/quotaweir/quotaweir/server/internal/intake"
)

// Server serves one engine in each protocol that a proxy or a service may speak.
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

	grpc      *grpc.Server
	listeners []*listener
	// budgets has each listener's. bodies is that of gRPC.
	budgets []*intake.Budget

	draining atomic.Bool
	// stopping ends when the drain does: calls that only wait must then return.
	stopping context.Context
	stop     context.CancelFunc
	// closeTelemetry is set if the telemetry is the server's own.
	closeTelemetry func(context.Context) error
}

// New binds every port. Call [Server.Serve] next, which also frees them.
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
	s.bodies = s.newBudget()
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
	s.services = newRegistry(s.stopping, s.grpc, s.door, s.bodies)
	s.registerServices()
	if s.listeners, err = s.listListeners(); err != nil {
		return err
	}
	s.observeBudgets()
	for _, l := range s.listeners {
		if l.socket, err = listen(l.addr); err != nil {
			return fmt.Errorf("the %s port: %w", portNames.Replace(l.name), err)
		}
	}
	return nil
}

var portNames = strings.NewReplacer(grpcName, "gRPC", httpName, "HTTP")

func (s *Server) newBudget() *intake.Budget {
	budget := intake.NewBudget(s.opts.BodyBudget)
	s.budgets = append(s.budgets, budget)
	return budget
}

func (s *Server) observeBudgets() {
	observe := func(name, help string, kind telemetry.Kind, read func(*intake.Budget) int) {
		s.opts.Telemetry.Observe(name, help, kind, func() (sum float64) {
			for _, budget := range s.budgets {
				sum += float64(read(budget))
			}
			return sum
		})
	}
	observe("body_bytes", "Bytes of large bodies in hand.", telemetry.Gauge, (*intake.Budget).InHand)
	observe("shed_bodies", "Large bodies that found no room, or lost it by coming too slowly.", telemetry.Counter, (*intake.Budget).Refused)
}

// GRPCAddr returns the bound gRPC address, in the form that [Options] take.
func (s *Server) GRPCAddr() string { return s.addressOf(grpcName) }

// HTTPAddr returns the bound HTTP address, in the form that [Options] take.
func (s *Server) HTTPAddr() string { return s.addressOf(httpName) }

// PublicAddr returns the bound address of [Options.Public], or "" if there is none.
func (s *Server) PublicAddr() string { return s.addressOf(publicName) }

// Serve serves until ctx ends or a port fails. It then withdraws readiness, goes
// on serving for [Options.Drain], releases held calls, and lets calls finish.
func (s *Server) Serve(ctx context.Context) error {
	failed := make(chan error, len(s.listeners))
	var addresses []any
	for _, l := range s.listeners {
		if l.spendsQuota {
			s.warnIfExposed(l.name, l.socket)
		}
		addresses = append(addresses, l.name, address(l.socket))
		go func() { failed <- l.serve(l.socket) }()
	}
	go s.followReadiness()
	s.log.Info("serving", append(addresses, "tls", s.opts.TLS != nil)...)

	var err error
	select {
	case err = <-failed:
	case <-ctx.Done():
		s.drain()
	}
	s.shutDown()
	return err
}
