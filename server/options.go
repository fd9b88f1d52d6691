package server

import (
	"context"
	"crypto/tls"
	"log/slog"
	"net/http"
	"time"

	"github.com/grpc-ecosystem/grpc-gateway/v2/runtime"
	"google.golang.org/grpc"

	"github.com/quotaweir/quotaweir/internal/telemetry"
	"github.com/quotaweir/quotaweir/ratelimit"
)

// Defaults for the [Options] of the same names.
const (
	// DefaultMaxHeld leaves room under Envoy's circuit breaker, which takes
	// 1,024 requests by default, for calls that are not delayed.
	DefaultMaxHeld         = 800
	DefaultMaxInFlight     = 10_000
	DefaultBodyBudget      = 96 << 20
	DefaultShutdownTimeout = 10 * time.Second
)

// Options configure a [Server]. Only Engine is required.
type Options struct {
	// Engine decides. The caller runs it, and stops it after [Server.Serve] returns.
	Engine *ratelimit.Engine
	// Logger defaults to [slog.Default].
	Logger *slog.Logger
	// Telemetry is for the quotaweir command. Left nil, the server keeps metrics of its own.
	Telemetry *telemetry.Telemetry

	// GRPC and HTTP are addresses: host:port, or unix:// and a path. Each
	// defaults to a free loopback port.
	GRPC, HTTP string
	// Public, if set, is the address of a port that may be exposed. It serves only
	// the extensions that are [Extension.Public], and asks for no client certificate.
	Public string
	// TLS, if set, is asked at each handshake on any port, so that
	// certificates can rotate. With ClientCAs, callers need a certificate for
	// all but the HTTP probes and /metrics.
	TLS func() *tls.Config
	// APIToken, if set, gives the bearer token that deciding and reporting
	// need. AdminToken gives the one for administration, which is off without it,
	// and is also good for the API. They are asked at each call; "" matches nothing.
	APIToken, AdminToken func() string

	// MaxHeld and MaxHeldPerKey cap the Envoy calls that wait out a delay, in all and for
	// one counter. The second defaults to an eighth of the first.
	MaxHeld, MaxHeldPerKey int
	// MaxInFlight caps the calls being worked on, held calls and streams apart.
	// One more is refused at once with UNAVAILABLE.
	MaxInFlight int
	// BodyBudget is the bytes that the large bodies in hand share, on each listener.
	// Past it a call waits for two seconds, and is then refused as overload.
	BodyBudget int
	// MaxConnectionAge, if set, asks gRPC clients to reconnect after that long,
	// which spreads them over new replicas.
	MaxConnectionAge time.Duration

	// Drain is how long the server goes on serving after it has withdrawn readiness.
	Drain time.Duration
	// ShutdownTimeout is how long calls then get to finish.
	ShutdownTimeout time.Duration

	// Tree is for policies in the format of envoyproxy/ratelimit.
	Tree TreeOptions

	// Info is what AdminService tells of this process.
	Info Info
	// Extensions add services to both ports.
	Extensions []Extension
}

// Info describes what a server cannot see for itself.
type Info struct {
	Version string
	// Store is the kind of store, and PingStore reports whether it answers now.
	Store     string
	PingStore func(context.Context) error
	// Ledger says that the ledger runs in this process.
	Ledger bool
}

// Extension is a set of services that shares the server's ports, TLS, bounds and
// shutdown. It authenticates its own callers: the server's tokens do not guard it.
// Any field may be left out.
type Extension struct {
	// Register adds gRPC services.
	Register func(grpc.ServiceRegistrar)
	// Routes adds JSON routes. A unary call on conn reaches a registered service
	// in this process, with the HTTP request's `authorization` and `accept` as
	// metadata, and its address and TLS state as the peer.
	Routes func(ctx context.Context, mux *runtime.ServeMux, conn grpc.ClientConnInterface) error
	// Handlers are served by [http.ServeMux] pattern, ahead of JSON routes.
	Handlers map[string]http.Handler
	// Public serves the routes and handlers on [Options.Public] too, but for the ledger's that only the operator may call.
	Public bool
}
