// Package ledger keeps accounts and usage in PostgreSQL: who the tenants are,
// what they may spend, and what they spent.
//
// It publishes accounts to the store and drains usage from there, so no
// decision waits for it, and an engine needs only the store.
package ledger

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/grpc-ecosystem/grpc-gateway/v2/runtime"
	"google.golang.org/grpc"

	"github.com/quotaweir/quotaweir/internal/methods"
	"github.com/quotaweir/quotaweir/ledger/internal/accounts"
	"github.com/quotaweir/quotaweir/ledger/internal/billing"
	"github.com/quotaweir/quotaweir/ledger/internal/core"
	"github.com/quotaweir/quotaweir/ledger/internal/credentials"
	"github.com/quotaweir/quotaweir/ledger/internal/db"
	"github.com/quotaweir/quotaweir/ledger/internal/drain"
	"github.com/quotaweir/quotaweir/ledger/internal/limits"
	"github.com/quotaweir/quotaweir/ledger/internal/publish"
	"github.com/quotaweir/quotaweir/ledger/internal/rpc"
	"github.com/quotaweir/quotaweir/ledger/internal/usage"
	"github.com/quotaweir/quotaweir/ratelimit"
	"github.com/quotaweir/quotaweir/store"
)

// Config says what a ledger works with.
type Config struct {
	// Postgres is the database's URL. Without one the ledger is off, and its routes say so.
	Postgres string
	// Engine decides over Store. Both are required.
	Engine *ratelimit.Engine
	Store  store.Store
	// AdminToken returns the token that may do everything. Nil or "" means that there is none.
	AdminToken func() string
	// Domain names the domain that has the plans. It may be empty when only one
	// domain has plans or access keys, or the policy has only one.
	Domain string

	Webhook      Webhook
	Licensing    Licensing
	Retention    Retention
	Headquarters Headquarters

	// Logger defaults to slog.Default, and Clock to time.Now.
	Logger *slog.Logger
	Clock  func() time.Time
}

// Ledger serves the ledger's routes and does its background work. Any number may share a database and a Redis.
type Ledger struct {
	core *core.Core

	mu sync.Mutex
	// succeeded has, for each vital job, when a round last ended well.
	succeeded map[string]time.Time
}

// Open brings the database's schema, the store and the engine up to date.
// PostgreSQL's refusal is an error, but its absence is not: the ledger starts
// work once it answers.
func Open(ctx context.Context, config Config) (*Ledger, error) {
	c, err := newCore(ctx, config)
	if err != nil {
		return nil, err
	}
	for _, install := range []func(*core.Core){
		accounts.Install, credentials.Install, limits.Install, usage.Install, billing.Install, publish.Install, drain.Install,
	} {
		install(c)
	}
	l := &Ledger{core: c, succeeded: map[string]time.Time{}}
	if err := installEvents(c, config); err != nil {
		l.Close()
		return nil, err
	}
	l.start(ctx)
	return l, nil
}

func newCore(ctx context.Context, config Config) (*core.Core, error) {
	if config.Engine == nil || config.Store == nil {
		return nil, errors.New("the ledger needs an engine and its store")
	}
	c := &core.Core{Engine: config.Engine, Store: config.Store, Log: config.Logger, Now: config.Clock, DomainName: config.Domain}
	if c.Log == nil {
		c.Log = slog.Default()
	}
	if c.Now == nil {
		c.Now = time.Now
	}
	if config.AdminToken == nil {
		config.AdminToken = func() string { return "" }
	}
	if config.Postgres != "" {
		_, err := c.Domain()
		if err != nil {
			return nil, err
		}
		if c.DB, err = db.Open(ctx, config.Postgres, c.Log); err != nil {
			return nil, err
		}
	}
	c.Guard = &rpc.Guard{DB: c.DB, AdminToken: config.AdminToken, Now: c.Now, Log: c.Log}
	return c, nil
}

// Register adds the ledger's gRPC services. They authenticate their callers
// themselves, and on quotaweir's server do so before a request is read.
func (l *Ledger) Register(r grpc.ServiceRegistrar) {
	if early, ok := r.(methods.Registrar); ok {
		r = early.Authenticating(l.core.Guard.Authenticate)
	}
	for _, s := range l.core.Services {
		r.RegisterService(s.Desc, s.Server)
	}
}

// Routes adds the ledger's HTTP routes, which reach its services through conn.
func (l *Ledger) Routes(ctx context.Context, mux *runtime.ServeMux, conn grpc.ClientConnInterface) error {
	conn = rpc.StrictQueries(mux, conn)
	for _, s := range l.core.Services {
		if err := s.Routes(ctx, mux, conn); err != nil {
			return err
		}
	}
	return nil
}

// Close releases the database. Call it after Run has returned and the services have stopped.
func (l *Ledger) Close() {
	if l.core.DB != nil {
		l.core.DB.Close()
	}
}
