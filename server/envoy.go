package server

import (
	"net/http"

	"github.com/quotaweir/quotaweir/server/internal/gate"
	"github.com/quotaweir/quotaweir/server/internal/rls"
)

// TreeOptions are the settings of envoyproxy/ratelimit that shape an answer.
// They apply only to policies in its format.
type TreeOptions struct {
	// Shadow makes the overall code OK, and leaves the statuses as they are.
	Shadow bool
	// LimitHeader, RemainingHeader and ResetHeader name response headers to add.
	// Set all or none.
	LimitHeader, RemainingHeader, ResetHeader string
	// EchoRequest copies the domain and the descriptors into dynamic metadata.
	EchoRequest bool
}

// treeHealthService is the name under which envoyproxy/ratelimit gives its gRPC health.
const treeHealthService = "ratelimit"

func (s *Server) envoyGate() *gate.Gate {
	return &gate.Gate{Engine: s.opts.Engine, Telemetry: s.opts.Telemetry, Room: s.room, Logger: s.log, Bodies: s.bodies}
}

func (s *Server) treeJSON() http.Handler { return rls.JSON(s.envoyGate(), rls.Options(s.opts.Tree)) }
