package drain

import (
	"context"
	"fmt"
	"sync/atomic"

	"github.com/jackc/pgx/v5"

	"github.com/quotaweir/quotaweir/internal/tally"
	"github.com/quotaweir/quotaweir/ledger/internal/db"
	"github.com/quotaweir/quotaweir/ratelimit"
)

// catchUps lets callers that wait together share one catching up.
type catchUps struct {
	begun atomic.Int64

	turn chan struct{} // guards done
	done int64
}

// catchUp is [core.Core.Drain].
func (d *drainer) catchUp(ctx context.Context) error {
	c := &d.catchUps
	before := c.begun.Load()
	select {
	case c.turn <- struct{}{}:
		defer func() { <-c.turn }()
	case <-ctx.Done():
		return ctx.Err()
	}
	if c.done > before {
		return nil
	}
	number := c.begun.Add(1)
	err := d.drainAll(ctx)
	if err == nil {
		c.done = number
	}
	return err
}

func (d *drainer) drainAll(ctx context.Context) error {
	if err := d.Engine.Sync(ctx); err != nil {
		return fmt.Errorf("%w: %w", ratelimit.ErrUnavailable, err)
	}
	// Rows may wait behind a batch that was sealed earlier, so it can take two rounds.
	for range 2 {
		batches, err := d.Store.Drain(ctx)
		if err != nil {
			return fmt.Errorf("%w: %w", ratelimit.ErrUnavailable, err)
		}
		if len(batches) == 0 {
			break
		}
		if err := d.round(ctx, d.inTurn); err != nil {
			return err
		}
	}
	for {
		var setAside bool
		err := d.DB.System(ctx, func(tx pgx.Tx) error {
			return tx.QueryRow(ctx, `SELECT EXISTS (SELECT FROM unread_rows WHERE tried < $1)`, tally.Format).Scan(&setAside)
		})
		if err != nil || !setAside {
			return err
		}
		if err := d.round(ctx, d.inTurn); err != nil {
			return err
		}
	}
}

// inTurn is like DB.Exclusive, but waits for another replica's round to end.
func (d *drainer) inTurn(ctx context.Context, name string, fn func(pgx.Tx) error) error {
	return d.DB.System(ctx, func(tx pgx.Tx) error {
		if err := db.Lock(ctx, tx, name); err != nil {
			return err
		}
		return fn(tx)
	})
}
