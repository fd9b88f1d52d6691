package db

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"
)

// Exclusive runs fn in a system transaction, unless another replica is in one
// of the same name. That fn's writes commit proves that it held the lock
// throughout. A replica that stalls for 30 seconds between statements loses it.
func (d *DB) Exclusive(ctx context.Context, name string, fn func(pgx.Tx) error) error {
	return d.tryLock(ctx, name, "30s", fn)
}

// Alone runs fn unless another replica is running a job of the same name. It
// is for long work in transactions of its own. The lock is lost with its
// connection, so the work must be safe to repeat.
func (d *DB) Alone(ctx context.Context, name string, fn func(context.Context) error) error {
	return d.tryLock(ctx, name, "0", func(pgx.Tx) error { return fn(ctx) })
}

func (d *DB) tryLock(ctx context.Context, name, idleTimeout string, fn func(pgx.Tx) error) error {
	return d.System(ctx, func(tx pgx.Tx) error {
		var locked bool
		// The keepalives free the lock of a machine that has vanished.
		err := tx.QueryRow(ctx, `SELECT pg_try_advisory_xact_lock(hashtextextended('quotaweir:' || $1, 0)),
			set_config('idle_in_transaction_session_timeout', $2, true),
			set_config('tcp_keepalives_idle', '30', true), set_config('tcp_keepalives_interval', '5', true)`,
			name, idleTimeout).Scan(&locked, nil, nil, nil)
		if err != nil || !locked {
			return err
		}
		return fn(tx)
	})
}

// Every calls fn now and then at each interval, until ctx ends. It logs a run
// of failures once a minute, and its end.
func (d *DB) Every(ctx context.Context, name string, interval time.Duration, fn func(context.Context) error) {
	tick := time.NewTicker(interval)
	defer tick.Stop()
	var complained time.Time
	for {
		switch err := fn(ctx); {
		case ctx.Err() != nil:
			return
		case err != nil && time.Since(complained) > time.Minute:
			d.log.Warn("a ledger job failed and will be tried again", "job", name, "error", err)
			complained = time.Now()
		case err == nil && !complained.IsZero():
			d.log.Info("a ledger job works again", "job", name)
			complained = time.Time{}
		}
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
		}
	}
}
