// Package core is what the parts of the ledger are built on, and where they meet.
package core

import (
	"context"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/grpc-ecosystem/grpc-gateway/v2/runtime"
	"github.com/jackc/pgx/v5"
	"google.golang.org/grpc"

	"github.com/quotaweir/quotaweir/amount"
	quotaweirv1 "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/internal/account"
	"github.com/quotaweir/quotaweir/internal/tally"
	"github.com/quotaweir/quotaweir/ledger/internal/db"
	"github.com/quotaweir/quotaweir/ledger/internal/rpc"
	"github.com/quotaweir/quotaweir/ratelimit"
	"github.com/quotaweir/quotaweir/store"
)

// Core is shared by every part. Parts add to its lists while the ledger opens, and never later.
type Core struct {
	// DB is nil when the ledger is off. Then Guard refuses every call, and no job runs.
	DB     *db.DB
	Guard  *rpc.Guard
	Engine *ratelimit.Engine
	Store  store.Store
	Log    *slog.Logger
	Now    func() time.Time
	// DomainName is the domain that was asked for, or "". See [Core.Domain].
	DomainName string

	// Refresh publishes what is pending and has Engine copy it, so that Engine
	// knows every account that was committed before the call. Call it outside
	// any transaction that a route or a hook holds.
	Refresh func(context.Context) error

	// ArchiveFailing says that the archive failed its latest check.
	ArchiveFailing atomic.Bool
	// Drain returns once all that the store's backlog held before the call is
	// in the database. Call it outside any transaction, too.
	Drain func(context.Context) error

	Services []Service
	Jobs     []Job

	// Amend adds to tenants before they are published or shown, in a system or a
	// tenant's transaction. Call db.Republish when its answer changes.
	Amend []func(context.Context, pgx.Tx, []*account.Tenant) error
	// Effective adds to a tenant's effective limits, in that tenant's transaction.
	Effective []func(context.Context, pgx.Tx, *account.Tenant) ([]*quotaweirv1.EffectiveLimit, error)
	// Drained sees each row of the backlog once, in the system transaction that
	// has just counted it. An error undoes that and the rows come again, but
	// after a few tries they are counted without the hook.
	Drained []func(context.Context, pgx.Tx, []Tally) error
}

// Service is a gRPC service with its HTTP routes.
type Service struct {
	Desc   *grpc.ServiceDesc
	Server any
	Routes func(context.Context, *runtime.ServeMux, grpc.ClientConnInterface) error
}

// Job is background work. Every replica calls Run at each Interval: use
// DB.Exclusive or DB.Alone in it to have one at a time do the work.
type Job struct {
	Name     string
	Interval time.Duration
	Run      func(context.Context) error
	// Vital jobs keep the store and the database in step. They also run as the
	// ledger opens and as it stops, and their failing shows as its lag.
	Vital bool
}

// Tally is one row of the backlog. Its text is safe to store. Its tenant may be empty, or have no account.
type Tally struct {
	tally.Name
	Within, Past amount.Amount
}
