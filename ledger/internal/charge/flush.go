package charge

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"
	"golang.org/x/sync/errgroup"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/ledger/internal/alert"
	"github.com/quotaweir/quotaweir/ledger/internal/core"
	"github.com/quotaweir/quotaweir/ledger/internal/db"
	"github.com/quotaweir/quotaweir/ledger/internal/drain"
	"github.com/quotaweir/quotaweir/store"
)

const (
	// keepKey is how long after a crash a ledger must run again for a move that was cut short to count once.
	keepKey       = 72 * time.Hour
	chargesAtOnce = 256
	callsAtOnce   = 64
	rowsAtOnce    = 50

	// overflowed is the level from which a counter may have stopped at [amount.Max].
	// It lies below that, because buckets drain and reservations settle meanwhile.
	overflowed = amount.Max / 9 * 8
)

// FlushAll finishes what a crash, an outage or an older ledger left.
func FlushAll(ctx context.Context, c *core.Core) error {
	var older, tenants []string
	err := c.DB.System(ctx, func(tx pgx.Tx) error {
		return tx.QueryRow(ctx, `SELECT ARRAY(SELECT DISTINCT tenant FROM charges), ARRAY(SELECT DISTINCT tenant FROM moves)`).
			Scan(&older, &tenants)
	})
	for _, tenant := range older {
		err = errors.Join(err, FlushOlder(ctx, c, tenant))
	}
	for _, tenant := range tenants {
		err = errors.Join(err, Flush(ctx, c, tenant))
	}
	return err
}

// Flush makes a tenant's queued moves.
func Flush(ctx context.Context, c *core.Core, tenant string) error {
	return untilEmpty(ctx, c, tenant, flushMoves)
}

// flusher sends up to rowsAtOnce rows of a tenant's queue, and returns their number.
type flusher func(ctx context.Context, c *core.Core, tx pgx.Tx, tenant string) (int, error)

func untilEmpty(ctx context.Context, c *core.Core, tenant string, some flusher) error {
	for done := rowsAtOnce; done == rowsAtOnce; {
		err := c.DB.System(ctx, func(tx pgx.Tx) error {
			// A counter stops at zero, so a fall must not overtake the rise that it takes back.
			err := db.Lock(ctx, tx, "charges:"+tenant)
			if err == nil {
				done, err = some(ctx, c, tx, tenant)
			}
			return err
		})
		if err != nil {
			return fmt.Errorf("count the events of %s: %w", tenant, err)
		}
	}
	return nil
}

type queuedMoves struct {
	Turn  int64
	ID    string
	Steps []step
}

func flushMoves(ctx context.Context, c *core.Core, tx pgx.Tx, tenant string) (int, error) {
	// If this commit is lost, the moves are only sent again.
	rows, _ := tx.Query(ctx, `
		WITH taken AS (
			DELETE FROM moves WHERE tenant = $1 AND turn = ANY (ARRAY(SELECT turn FROM moves WHERE tenant = $1 ORDER BY turn LIMIT $2)) RETURNING *
		)
		SELECT turn, id::text, steps FROM taken WHERE set_config('synchronous_commit', 'off', true) = 'off' ORDER BY turn`, tenant, rowsAtOnce)
	queue, err := pgx.CollectRows(rows, pgx.RowToStructByPos[queuedMoves])
	if err != nil || len(queue) == 0 {
		return 0, err
	}
	now := c.Now()
	var restored []drain.Move
	times, ops := []time.Time{now}, byShard{}
	for _, q := range queue {
		for i, s := range q.Steps {
			if s = slices.DeleteFunc(s, func(m move) bool { return m.gone(m.When, now) }); len(s) == 0 {
				continue
			}
			ops[s[0].Shard] = append(ops[s[0].Shard], s.op(fmt.Sprintf("moved:1:%s:%d", q.ID, i), now))
			for _, m := range s {
				if m.Restored {
					restored, times = append(restored, m.forDrain()), append(times, time.UnixMilli(m.When))
				}
			}
		}
	}
	if err := ops.each(func(op *store.Op) error { return arm(ctx, c, op) }); err != nil {
		return 0, err
	}
	if err := drain.Follow(ctx, c, tx, restored); err != nil {
		return 0, err
	}
	if err := ops.each(func(op *store.Op) error { return send(ctx, c, tenant, op) }); err != nil {
		return 0, err
	}
	return len(queue), alert.Watch(ctx, tx, tenant, times...)
}

type byShard map[uint16][]*store.Op

// each takes the shards together, and each one's ops in order.
func (ops byShard) each(fn func(*store.Op) error) error {
	var group errgroup.Group
	group.SetLimit(callsAtOnce)
	for _, ops := range ops {
		group.Go(func() (err error) {
			for i := 0; i < len(ops) && err == nil; i++ {
				err = fn(ops[i])
			}
			return err
		})
	}
	return group.Wait()
}

// arm makes op depend on a record that the store would lose with its counters. A move
// on a counter that is lost and not yet restored would count twice, or a fall not at all.
func arm(ctx context.Context, c *core.Core, op *store.Op) error {
	op.Take = &store.Key{Shard: op.Once.Key.Shard, Name: op.Once.Key.Name + ":armed"}
	nothing := op.Charges[0]
	nothing.Amount = 0
	_, err := c.Engine.Move(ctx, &store.Op{
		Now: op.Now, Charges: []store.Charge{nothing}, Put: &store.Record{Key: *op.Take, Value: []byte{1}, TTL: time.Minute},
	})
	return err
}

func send(ctx context.Context, c *core.Core, tenant string, op *store.Op) error {
	if err := spareOverflowed(ctx, c, tenant, op); err != nil {
		return err
	}
	result, err := c.Engine.Move(ctx, op)
	if err == nil && result.Outcome == store.Gone {
		err = errors.New("the store lost its data while events were being counted")
	}
	return err
}

// spareOverflowed lowers no counter that has overflowed. It took only part of the rise, so the fall would erase other usage.
func spareOverflowed(ctx context.Context, c *core.Core, tenant string, op *store.Op) error {
	lowest := slices.MinFunc(op.Charges, func(a, b store.Charge) int { return cmp.Compare(a.Amount, b.Amount) })
	if lowest.Amount >= 0 {
		return nil
	}
	result, err := c.Engine.Move(ctx, &store.Op{Now: op.Now, Charges: op.Charges, DryRun: true})
	for i, level := range result.Levels {
		if charge := &op.Charges[i]; charge.Amount < 0 && level.Used >= overflowed {
			charge.Amount = 0
			c.Log.ErrorContext(ctx, "a counter has overflowed, so a replaced event stays in it: reset the counter",
				"tenant", tenant, "counter", charge.Key.Name)
		}
	}
	return err
}
