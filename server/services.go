package server

import (
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"

	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/reflection"

	pb "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/internal/bound"
	gateway "github.com/quotaweir/quotaweir/internal/generated/gateway"
	"github.com/quotaweir/quotaweir/internal/methods"
	"github.com/quotaweir/quotaweir/server/internal/admin"
	"github.com/quotaweir/quotaweir/server/internal/api"
	"github.com/quotaweir/quotaweir/server/internal/authz"
	"github.com/quotaweir/quotaweir/server/internal/extproc"
	"github.com/quotaweir/quotaweir/server/internal/rest"
	"github.com/quotaweir/quotaweir/server/internal/rls"
)

// registerServices lists what the gRPC port serves, and who may call it.
func (s *Server) registerServices() {
	deciding := s.services.with(apiAccess)
	pb.RegisterQuotaServiceServer(deciding, &api.Service{Engine: s.opts.Engine, Telemetry: s.opts.Telemetry})
	rls.Register(deciding, s.envoyGate(), rls.Options(s.opts.Tree))
	authz.Register(deciding, s.envoyGate())
	s.extProc = extproc.Register(deciding, s.envoyGate())

	pb.RegisterAdminServiceServer(s.services.with(adminAccess), s.admin())
	for _, e := range s.opts.Extensions {
		if e.Register != nil {
			e.Register(s.services.with(ownAccess))
		}
	}

	s.healthNames = append(slices.Collect(maps.Keys(s.grpc.GetServiceInfo())), "", treeHealthService)
	s.showHealth()
	grpc_health_v1.RegisterHealthServer(s.services.with(probeAccess), s.health)
	reflection.Register(s.services.with(probeAccess))
}

// route is one that calls no gRPC method, and so states its own rule.
type route struct {
	pattern string
	access  access
	bytes   int
	handler http.Handler
}

func (s *Server) ownRoutes() []route {
	return []route{
		{"/json", apiAccess, methods.Attributes, s.treeJSON()},
		{"/v1/meter/quota", apiAccess, methods.Probe, rest.Only(http.MethodGet, s.admin().ServeQuota)},
		{"/v1/meter/quota/limit", adminAccess, methods.Management, rest.Only(http.MethodPost, s.admin().ServeLimit)},
	}
}

// addRoutes lists what an HTTP listener serves. The public one has only the extensions that are public.
// A JSON route has the token check and the bound of its gRPC method: see [site.admitToMethod].
func (s *site) addRoutes() error {
	s.gateway = rest.NewGateway(s.admitToMethod, writeError)
	s.handle("/", func(*request) error { return nil }, s.gateway)
	if !s.public {
		if err := s.addOwnRoutes(); err != nil {
			return err
		}
	}
	anyone := s.door.authenticator(ownAccess)
	for _, e := range s.opts.Extensions {
		if s.public && !e.Public {
			continue
		}
		for pattern, handler := range e.Handlers {
			s.handle(pattern, func(r *request) error { return r.admit(anyone, bound.Message) }, handler)
		}
		if e.Routes == nil {
			continue
		}
		if err := e.Routes(s.stopping, s.gateway, s.services); err != nil {
			return fmt.Errorf("add routes: %w", err)
		}
	}
	return nil
}

func (s *site) addOwnRoutes() error {
	// The kubelet and most scrapers have no token or certificate to show.
	s.mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") })
	s.mux.HandleFunc("GET /readyz", s.serveReady)
	s.mux.HandleFunc("GET /healthcheck", s.serveHealthcheck)
	s.mux.Handle("GET /metrics", s.opts.Telemetry.Handler())

	for _, route := range s.ownRoutes() {
		authenticate := s.door.authenticator(route.access)
		s.handle(route.pattern, func(r *request) error { return r.take(authenticate, route.bytes) }, route.handler)
	}
	return errors.Join(
		gateway.RegisterQuotaServiceHandlerClient(s.stopping, s.gateway, pb.NewQuotaServiceClient(s.services)),
		gateway.RegisterAdminServiceHandlerClient(s.stopping, s.gateway, pb.NewAdminServiceClient(s.services)),
	)
}

func (s *Server) admin() *admin.Service {
	info := s.opts.Info
	return &admin.Service{
		Engine: s.opts.Engine, Telemetry: s.opts.Telemetry, Logger: s.log,
		Version: info.Version, Store: info.Store, PingStore: info.PingStore, Ledger: info.Ledger,
	}
}
