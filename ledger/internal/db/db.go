// Package db is the ledger's way to PostgreSQL: migrations, transactions under
// row-level security, and jobs that run on one replica at a time.
package db

import (
	"context"
	"fmt"
	"log/slog"
	"strings"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
)

const (
	defaultConnections = 16
	connectTimeout     = 5 * time.Second
	// longestWait keeps calls from piling up behind a server that hangs, in a process that also decides.
	longestWait = 20 * time.Second
)

// DB is a pool of connections. It offers only transactions, because each must
// say whose rows it may reach.
type DB struct {
	pool *pgxpool.Pool
	log  *slog.Logger

	migrating chan struct{}
	// role is what transactions run as. It is nil until the schema is current.
	role atomic.Pointer[string]
}

// Open connects and migrates. A server that cannot be reached is no error:
// the first transaction that does reach it migrates.
func Open(ctx context.Context, url string, log *slog.Logger) (*DB, error) {
	config, err := parseURL(url)
	if err != nil {
		return nil, err
	}
	// The ledger writes. A standby is passed over for the URL's next host, and never gets into the pool.
	config.ConnConfig.ValidateConnect = pgconn.ValidateConnectTargetSessionAttrsReadWrite
	if !strings.Contains(url, "pool_max_conns") {
		config.MaxConns = defaultConnections
	}
	if config.ConnConfig.ConnectTimeout == 0 {
		config.ConnConfig.ConnectTimeout = connectTimeout
	}
	pool, err := pgxpool.NewWithConfig(context.WithoutCancel(ctx), config)
	if err != nil {
		return nil, fmt.Errorf("open PostgreSQL: %w", err)
	}
	d := &DB{pool: pool, log: log, migrating: make(chan struct{}, 1)}
	if _, err := d.ready(ctx); Unreachable(err) {
		log.Warn("PostgreSQL does not answer: the ledger will keep trying", "error", err)
	} else if err != nil {
		pool.Close()
		return nil, err
	}
	return d, nil
}

// Reached reports whether the server has ever answered.
func (d *DB) Reached() bool { return d.role.Load() != nil }

// Close waits for transactions to end, and closes the connections.
func (d *DB) Close() { d.pool.Close() }

// Tenant runs fn in a transaction that reaches only that tenant's rows, and commits if fn succeeds.
func (d *DB) Tenant(ctx context.Context, tenant string, fn func(pgx.Tx) error) error {
	return d.transact(ctx, tenant, "off", fn)
}

// System runs fn in a transaction that reaches every row, and commits if fn succeeds.
func (d *DB) System(ctx context.Context, fn func(pgx.Tx) error) error {
	return d.transact(ctx, "", "on", fn)
}

func (d *DB) transact(ctx context.Context, tenant, system string, fn func(pgx.Tx) error) (err error) {
	defer func() {
		// The server was demoted, or a proxy now leads to a standby. The other connections lead there too.
		if readOnly(err) {
			d.pool.Reset()
		}
	}()
	role, err := d.ready(ctx)
	if err != nil {
		return err
	}
	waiting, cancel := context.WithTimeout(ctx, longestWait)
	defer cancel()
	conn, err := d.pool.Acquire(waiting)
	if err != nil {
		return fmt.Errorf("wait for a connection to PostgreSQL: %w", err)
	}
	defer conn.Release()
	// Locks order the ledger's work, which needs each statement to see what was committed before it.
	return pgx.BeginTxFunc(ctx, conn, pgx.TxOptions{IsoLevel: pgx.ReadCommitted}, func(tx pgx.Tx) error {
		if err := enter(ctx, tx, role, tenant, system); err != nil {
			return err
		}
		return fn(tx)
	})
}

// enter makes settings that end with the transaction, so that none outlives it in a pooled connection.
// A commit must be durable whatever the server's default, because the store then drops its copy.
func enter(ctx context.Context, tx pgx.Tx, role, tenant, system string) error {
	_, err := tx.Exec(ctx, `SELECT set_config('role', $1, true), set_config('search_path', 'quotaweir', true),
		set_config('quotaweir.tenant', $2, true), set_config('quotaweir.system', $3, true), set_config('jit', 'off', true),
		CASE current_setting('synchronous_commit') WHEN 'off' THEN set_config('synchronous_commit', 'on', true) END`, role, tenant, system)
	return err
}

func (d *DB) ready(ctx context.Context) (role string, err error) {
	if role := d.role.Load(); role != nil {
		return *role, nil
	}
	select {
	case d.migrating <- struct{}{}:
		defer func() { <-d.migrating }()
	case <-ctx.Done():
		return "", ctx.Err()
	case <-time.After(longestWait):
		return "", fmt.Errorf("wait for the ledger's database: %w", context.DeadlineExceeded)
	}
	if role := d.role.Load(); role != nil {
		return *role, nil
	}
	if role, err = migrate(ctx, d.pool); err != nil {
		return "", fmt.Errorf("prepare the ledger's database: %w", err)
	}
	d.role.Store(&role)
	return role, nil
}

// Republish marks tenants as changed. Once tx commits, they reach every sidecar.
func Republish(ctx context.Context, tx pgx.Tx, tenants ...string) error {
	_, err := tx.Exec(ctx, `INSERT INTO outbox (tenant) SELECT unnest($1::text[])`, tenants)
	return err
}

// Lock waits until no other transaction holds the lock of that name, and holds it until tx ends.
func Lock(ctx context.Context, tx pgx.Tx, name string) error {
	_, err := tx.Exec(ctx, `SELECT pg_advisory_xact_lock(hashtextextended('quotaweir:' || $1, 0))`, name)
	return err
}

// LockTenant makes changes to one tenant take turns, so that a cap on its keys or limits holds under a race.
func LockTenant(ctx context.Context, tx pgx.Tx, tenant string) error {
	return Lock(ctx, tx, "tenant:"+tenant)
}

// SetStamp keeps a value that is also being left in the store.
func SetStamp(ctx context.Context, tx pgx.Tx, name, value string) error {
	_, err := tx.Exec(ctx, `INSERT INTO stamps (name, value) VALUES ($1, $2) ON CONFLICT (name) DO UPDATE SET value = $2, turn = DEFAULT`, name, value)
	return err
}
