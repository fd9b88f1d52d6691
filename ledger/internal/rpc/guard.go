// Package rpc holds what the ledger's routes share: who may call, paging,
// errors that name a field, and CSV.
package rpc

import (
	"context"
	"crypto/subtle"
	"errors"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/quotaweir/quotaweir/internal/account"
	"github.com/quotaweir/quotaweir/internal/methods"
	"github.com/quotaweir/quotaweir/ledger/internal/db"
)

// Scope is something that a tenant's token may do. None implies another.
type Scope string

const (
	IngestUsage Scope = "ingest:usage"
	IngestJobs  Scope = "ingest:jobs"
	Read        Scope = "read"
	Write       Scope = "write"
	Admin       Scope = "admin"
)

// Scopes lists every scope.
var Scopes = []Scope{IngestUsage, IngestJobs, Read, Write, Admin}

// TokenPrefix starts the secret of every tenant's token.
const TokenPrefix = "qwt_"

// Caller is who sent a request.
type Caller struct {
	// Operator is set for the admin token, which has every scope in every tenant.
	Operator bool
	// Tenant is the token's tenant or, for the operator, the one that the request names.
	Tenant  string
	TokenID string
	Scopes  []Scope
}

// TenantRequest is a request message with the fields tenant and deployment_id.
type TenantRequest interface {
	GetTenant() string
	GetDeploymentId() string
}

// Guard is the way from a route to the database. Its methods return gRPC errors.
type Guard struct {
	// DB is nil when the ledger is off.
	DB         *db.DB
	AdminToken func() string
	Now        func() time.Time
	Log        *slog.Logger

	lookups     chan struct{}
	makeLookups sync.Once
}

// maxLookups is how many of the database's connections may look up tokens, which any stranger can ask for.
const maxLookups = 4

// authenticated is a caller whose token was good at a time.
type authenticated struct {
	caller Caller
	at     time.Time
}

// Authenticate is a [methods.Authenticator].
func (g *Guard) Authenticate(ctx context.Context) (any, error) {
	c, err := g.Caller(ctx)
	return authenticated{c, time.Now()}, err
}

var errBadToken = status.Error(codes.Unauthenticated, "the token is unknown, revoked or expired")

// Caller authenticates the bearer token of a call.
func (g *Guard) Caller(ctx context.Context) (Caller, error) {
	// A request that was long in coming is checked again, or one held open would outlive its token.
	if known, ok := methods.Caller(ctx).(authenticated); ok && time.Since(known.at) < time.Second {
		return known.caller, nil
	}
	if g.DB == nil {
		return Caller{}, status.Error(codes.Unimplemented, "the ledger is off: start quotaweir serve with --postgres URL")
	}
	secret := bearer(ctx)
	if secret == "" {
		return Caller{}, status.Error(codes.Unauthenticated, "send the admin token (--admin-token) or a tenant's token as Authorization: Bearer TOKEN")
	}
	hash, admin := account.HashOf(secret), account.HashOf(g.AdminToken())
	if subtle.ConstantTimeCompare(hash[:], admin[:]) == 1 {
		return Caller{Operator: true, Scopes: Scopes}, nil
	}
	if !strings.HasPrefix(secret, TokenPrefix) {
		return Caller{}, errBadToken
	}
	g.makeLookups.Do(func() { g.lookups = make(chan struct{}, maxLookups) })
	select {
	case g.lookups <- struct{}{}:
		defer func() { <-g.lookups }()
	case <-ctx.Done():
		return Caller{}, status.FromContextError(ctx.Err()).Err()
	}
	var c Caller
	err := g.DB.System(ctx, func(tx pgx.Tx) error {
		return tx.QueryRow(ctx, `SELECT id, tenant, scopes FROM tokens
			WHERE (hash = $1 OR previous_hash = $1 AND previous_expires_at > $2)
			AND NOT revoked AND (expires_at IS NULL OR expires_at > $2)`, hash[:], g.Now()).Scan(&c.TokenID, &c.Tenant, &c.Scopes)
	})
	if errors.Is(err, pgx.ErrNoRows) {
		return Caller{}, errBadToken
	}
	return c, g.Status(ctx, err)
}

func bearer(ctx context.Context) string {
	values := metadata.ValueFromIncomingContext(ctx, "authorization")
	if len(values) == 0 {
		return ""
	}
	scheme, secret, _ := strings.Cut(values[0], " ")
	if !strings.EqualFold(scheme, "bearer") {
		return ""
	}
	return strings.TrimSpace(secret)
}

// Authorize checks that the caller has the scope in the tenant that r names.
// A tenant's token need not name its own, and r may be nil.
func (g *Guard) Authorize(ctx context.Context, scope Scope, r TenantRequest) (Caller, error) {
	c, err := g.Caller(ctx)
	if err != nil {
		return Caller{}, err
	}
	if !slices.Contains(c.Scopes, scope) {
		return Caller{}, status.Errorf(codes.PermissionDenied, "the token lacks the scope %s", scope)
	}
	named, err := Named(r)
	switch {
	case err != nil:
		return Caller{}, err
	case c.Operator:
		c.Tenant = named
	case named != "" && named != c.Tenant:
		return Caller{}, status.Error(codes.PermissionDenied, "the token belongs to another tenant")
	}
	return c, nil
}

// Named returns the tenant that r names under either field, or "".
func Named(r TenantRequest) (string, error) {
	switch {
	case r == nil:
		return "", nil
	case r.GetTenant() == "":
		return r.GetDeploymentId(), nil
	case r.GetDeploymentId() != "" && r.GetDeploymentId() != r.GetTenant():
		return "", Invalid("deployment_id", "is another name for tenant, and differs from it")
	}
	return r.GetTenant(), nil
}

// Tenant runs fn in a transaction confined to one tenant, which exists.
func (g *Guard) Tenant(ctx context.Context, scope Scope, r TenantRequest, fn func(pgx.Tx, Caller) error) error {
	return g.Across(ctx, scope, r, func(tx pgx.Tx, c Caller) error {
		if c.Tenant == "" {
			return Invalid("tenant", "is required")
		}
		return fn(tx, c)
	})
}

// Across is like Tenant, but the operator may name no tenant and then reaches them all.
func (g *Guard) Across(ctx context.Context, scope Scope, r TenantRequest, fn func(pgx.Tx, Caller) error) error {
	c, err := g.Authorize(ctx, scope, r)
	if err != nil {
		return err
	}
	return g.As(ctx, c, func(tx pgx.Tx) error {
		if c.Operator && c.Tenant != "" {
			if err := TenantExists(ctx, tx, c.Tenant); err != nil {
				return err
			}
		}
		return fn(tx, c)
	})
}

// As runs fn in a transaction that reaches what an authorized caller may.
func (g *Guard) As(ctx context.Context, c Caller, fn func(pgx.Tx) error) error {
	if c.Operator && c.Tenant == "" {
		return g.Status(ctx, g.DB.System(ctx, fn))
	}
	return g.Status(ctx, g.DB.Tenant(ctx, c.Tenant, fn))
}

// Operator runs fn in a system transaction, for the admin token only.
func (g *Guard) Operator(ctx context.Context, fn func(pgx.Tx) error) error {
	c, err := g.Caller(ctx)
	if err != nil {
		return err
	}
	if !c.Operator {
		return status.Error(codes.PermissionDenied, "this takes the admin token, not a tenant's")
	}
	return g.As(ctx, c, fn)
}

// OperatorOn is Operator for a request that names a tenant, which exists.
func (g *Guard) OperatorOn(ctx context.Context, r TenantRequest, fn func(tx pgx.Tx, tenant string) error) error {
	return g.Operator(ctx, func(tx pgx.Tx) error {
		tenant, err := Named(r)
		if err != nil {
			return err
		}
		if tenant == "" {
			return Invalid("tenant", "is required")
		}
		if err := TenantExists(ctx, tx, tenant); err != nil {
			return err
		}
		return fn(tx, tenant)
	})
}

// TenantExists returns a NotFound error unless tx sees the tenant.
func TenantExists(ctx context.Context, tx pgx.Tx, tenant string) error {
	return OrNotFound(tx.QueryRow(ctx, `SELECT 1 FROM tenants WHERE id = $1`, tenant).Scan(nil), "tenant", tenant)
}
