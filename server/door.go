package server

import (
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"fmt"
	"log/slog"
	"net/http"
	"runtime/debug"
	"strings"
	"sync/atomic"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/quotaweir/quotaweir/internal/methods"
	"github.com/quotaweir/quotaweir/internal/telemetry"
)

// access says who may make a call.
type access uint8

const (
	apiAccess   access = iota // anyone, or with an API token its holders and administrators
	adminAccess               // holders of the admin token
	ownAccess                 // the service decides
	probeAccess               // anyone, even under overload
)

var (
	errAPIToken   = status.Error(codes.Unauthenticated, "the API token is missing or wrong: send `authorization: Bearer <token>`")
	errAdminToken = status.Error(codes.Unauthenticated, "the admin token is missing or wrong: send `authorization: Bearer <token>`")
	errAdminOff   = status.Error(codes.PermissionDenied, "administration is off: start the server with --admin-token")
	errPanic      = status.Error(codes.Internal, "internal error: see the server's log")
)

// door is what every call passes, on any listener: authentication, the bound on
// calls in flight, and recovery from a panic.
type door struct {
	apiToken, adminToken func() string
	log                  *slog.Logger

	calls       places
	held        func() int
	errOverload error

	shed, refused, panics atomic.Int64
}

func newDoor(opts *Options, held func() int, log *slog.Logger) *door {
	d := &door{
		apiToken: opts.APIToken, adminToken: opts.AdminToken, log: log,
		calls: places{most: int64(opts.MaxInFlight)}, held: held,
		errOverload: status.Errorf(codes.Unavailable, "overloaded: %d calls are in flight already (--max-in-flight); nothing was charged", opts.MaxInFlight),
	}
	opts.Telemetry.WatchHeld(held)
	observe := func(name, help string, kind telemetry.Kind, n *atomic.Int64) {
		opts.Telemetry.Observe(name, help, kind, func() float64 { return float64(n.Load()) })
	}
	observe("calls_in_flight", "Calls being worked on or held, streams apart.", telemetry.Gauge, &d.calls.taken)
	observe("shed_calls", "Calls refused for overload.", telemetry.Counter, &d.shed)
	observe("unauthenticated_calls", "Calls refused for a missing or wrong API or admin token.", telemetry.Counter, &d.refused)
	observe("panics", "Calls that ended in a panic.", telemetry.Counter, &d.panics)
	return d
}

// authenticator returns the check of the token in a call's metadata.
func (d *door) authenticator(a access) methods.Authenticator {
	if needsToken := a == adminAccess || a == apiAccess && d.apiToken != nil; !needsToken {
		return func(context.Context) (any, error) { return nil, nil }
	}
	return func(ctx context.Context) (any, error) {
		return nil, d.checkToken(a, metadata.ValueFromIncomingContext(ctx, "authorization"))
	}
}

func (d *door) checkToken(a access, authorization []string) error {
	if a == adminAccess && d.adminToken == nil {
		return errAdminOff
	}
	var sent string
	if len(authorization) == 1 {
		if scheme, token, _ := strings.Cut(authorization[0], " "); strings.EqualFold(scheme, "Bearer") {
			sent = strings.TrimSpace(token)
		}
	}
	if a == apiAccess && matches(sent, d.apiToken) || matches(sent, d.adminToken) {
		return nil
	}
	d.refused.Add(1)
	if a == adminAccess {
		return errAdminToken
	}
	return errAPIToken
}

// matches compares digests, so that the time taken tells neither a prefix nor the length.
func matches(sent string, token func() string) bool {
	if sent == "" || token == nil {
		return false
	}
	a, b := sha256.Sum256([]byte(sent)), sha256.Sum256([]byte(token()))
	return subtle.ConstantTimeCompare(a[:], b[:]) == 1
}

// enter takes a place, if need be from a stalled call. If it succeeds, leave afterwards.
func (d *door) enter(p *places) error {
	// Held calls have a cap of their own. They are counted only when it could matter.
	if n := p.taken.Add(1); n <= p.most || n <= p.most+int64(d.held()) {
		return nil
	}
	d.shed.Add(1)
	if p.cutSlowest() {
		return nil
	}
	p.leave()
	return d.errOverload
}

// recover, deferred, turns a panic into an error for that one call.
func (d *door) recover(call string, err *error) {
	cause := recover()
	if cause == nil {
		return
	}
	if cause == http.ErrAbortHandler { //nolint:errorlint // net/http compares it so too
		panic(cause)
	}
	// Only at the 1st, 2nd, 4th and so on: one bad kind of request must not flood the log.
	if n := d.panics.Add(1); n&(n-1) == 0 {
		d.log.Error("a call panicked", "call", call, "panic", fmt.Sprint(cause), "count", n, "stack", string(debug.Stack()))
	}
	*err = errPanic
}
