package server

import (
	"fmt"
	"maps"
	"net/http"
	"slices"

	"google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/reflection"

	pb "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	gateway "github.com/quotaweir/quotaweir/internal/generated/gateway"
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

// routes lists what the HTTP port serves beside probes and metrics. A JSON route
// calls its gRPC method, and so passes the door there whatever is listed here.
// The tokens are checked here as well, so that a stranger's body is never read.
func (s *Server) routes() (http.Handler, error) {
	json := rest.NewGateway()
	if err := gateway.RegisterQuotaServiceHandlerClient(s.stopping, json, pb.NewQuotaServiceClient(s.services)); err != nil {
		return nil, err
	}
	if err := gateway.RegisterAdminServiceHandlerClient(s.stopping, json, pb.NewAdminServiceClient(s.services)); err != nil {
		return nil, err
	}

	mux := http.NewServeMux()
	mux.Handle("/", s.door.guard(ownAccess, json))
	for _, path := range []string{"/v1/check", "/v1/report", "/v1/status"} {
		mux.Handle(path, s.door.guard(apiAccess, json))
	}
	mux.Handle("/v1/admin/", s.door.guard(adminAccess, json))
	mux.Handle("/json", s.door.guard(apiAccess, s.treeJSON()))
	mux.Handle("/v1/meter/quota", s.door.guard(apiAccess, rest.Only(http.MethodGet, s.admin().ServeQuota)))
	mux.Handle("/v1/meter/quota/limit", s.door.guard(adminAccess, rest.Only(http.MethodPost, s.admin().ServeLimit)))

	for _, e := range s.opts.Extensions {
		for pattern, handler := range e.Handlers {
			mux.Handle(pattern, s.door.guard(ownAccess, handler))
		}
		if e.Routes == nil {
			continue
		}
		if err := e.Routes(s.stopping, json, s.services); err != nil {
			return nil, fmt.Errorf("add routes: %w", err)
		}
	}
	return mux, nil
}

func (s *Server) admin() *admin.Service {
	info := s.opts.Info
	return &admin.Service{
		Engine: s.opts.Engine, Telemetry: s.opts.Telemetry, Logger: s.log,
		Version: info.Version, Store: info.Store, PingStore: info.PingStore, Ledger: info.Ledger,
	}
}
