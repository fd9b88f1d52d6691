// Package drain moves usage from the store's backlog to PostgreSQL, each batch
// once, and gives recorded counters back to a store that has lost them.
package drain

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/quotaweir/quotaweir/ledger/internal/books"
	"github.com/quotaweir/quotaweir/ledger/internal/core"
	"github.com/quotaweir/quotaweir/ratelimit"
	"github.com/quotaweir/quotaweir/store"
)

const (
	job      = "drain"
	interval = 250 * time.Millisecond
	// hookTries is how many rounds a failing hook may hold up the usage.
	hookTries = 8
)

type drainer struct {
	*core.Core
	catchUps catchUps

	mu           sync.Mutex
	hookFailures int
	tidied       time.Time
}

// Install adds the draining job, and sets Drain.
func Install(c *core.Core) {
	d := &drainer{Core: c, catchUps: catchUps{turn: make(chan struct{}, 1)}}
	c.Drain = d.catchUp
	c.Jobs = append(c.Jobs, core.Job{Name: job, Interval: interval, Vital: true, Run: func(ctx context.Context) error {
		return d.round(ctx, c.DB.Exclusive)
	}})
}

// round counts the sealed batches and notes their IDs in one transaction, and
// only then lets the store drop them. After a crash in between they come
// again, and their IDs show that they are counted.
func (d *drainer) round(ctx context.Context, locked func(context.Context, string, func(pgx.Tx) error) error) error {
	var (
		batches []store.Batch
		partial error
	)
	err := locked(ctx, job, func(tx pgx.Tx) error {
		d.mu.Lock()
		defer d.mu.Unlock()
		if err := d.restoreIfLost(ctx, tx); err != nil {
			return fmt.Errorf("restore counters: %w", err)
		}
		// A node of a cluster that is down must not hold up the others' batches.
		if batches, partial = d.Store.Drain(ctx); partial != nil {
			partial = fmt.Errorf("read the backlog: %w: %w", ratelimit.ErrUnavailable, partial)
		}
		if err := d.commit(ctx, tx, batches); err != nil || partial != nil {
			return err
		}
		return d.tidy(ctx, tx, batches)
	})
	if err != nil {
		return err
	}
	return errors.Join(partial, concurrently(ctx, batches, func(ctx context.Context, b store.Batch) error { return d.Store.Ack(ctx, b.ID) }))
}

func (d *drainer) commit(ctx context.Context, tx pgx.Tx, batches []store.Batch) error {
	fresh, err := claim(ctx, tx, batches)
	if err != nil {
		return err
	}
	setAside, err := takeSetAside(ctx, tx)
	if err != nil {
		return err
	}
	var tallies []core.Tally
	for _, b := range slices.Concat(setAside, fresh) {
		if tallies, err = d.read(ctx, tx, tallies, b); err != nil {
			return err
		}
	}
	if len(tallies) == 0 {
		return nil
	}
	if err := books.LockForDrain(ctx, tx); err != nil {
		return err
	}
	before, err := saveMoves(ctx, tx, d.movesOf(tallies), byRequests)
	if err != nil {
		return err
	}
	if err := d.restoreMoved(ctx, tx, before, idsOf(fresh)); err != nil {
		return fmt.Errorf("restore counters: %w", err)
	}
	if err := saveTallies(ctx, tx, tallies, d.Now()); err != nil {
		return err
	}
	return d.callHooks(ctx, tx, tallies)
}

// claim notes the batches' IDs, and returns those that were not counted before.
func claim(ctx context.Context, tx pgx.Tx, batches []store.Batch) ([]store.Batch, error) {
	if len(batches) == 0 {
		return nil, nil
	}
	rows, _ := tx.Query(ctx, `INSERT INTO batches (id) SELECT unnest($1::text[]) ON CONFLICT DO NOTHING RETURNING id`, idsOf(batches))
	fresh, err := pgx.CollectRows(rows, pgx.RowTo[string])
	return slices.DeleteFunc(slices.Clone(batches), func(b store.Batch) bool { return !slices.Contains(fresh, b.ID) }), err
}

// stillSealed fails if the store has lost any of the batches since it gave them.
func (d *drainer) stillSealed(ctx context.Context, ids []string) error {
	batches, err := d.Store.Drain(ctx)
	sealed := idsOf(batches)
	if slices.ContainsFunc(ids, func(id string) bool { return !slices.Contains(sealed, id) }) {
		return cmp.Or(err, errors.New("the store lost its data while it was being drained"))
	}
	return nil
}

func (d *drainer) callHooks(ctx context.Context, tx pgx.Tx, tallies []core.Tally) error {
	failed := false
	for _, hook := range d.Drained {
		err := pgx.BeginFunc(ctx, tx, func(savepoint pgx.Tx) error { return hook(ctx, savepoint, tallies) })
		if err == nil {
			continue
		}
		if d.hookFailures++; d.hookFailures < hookTries {
			return err
		}
		failed = true
		d.Log.Error("usage is counted, but no alert or suggestion follows from it", "error", err)
	}
	if !failed {
		d.hookFailures = 0
	}
	return nil
}

// tidy forgets, once an hour, expired counters and the IDs of batches that cannot come again.
func (d *drainer) tidy(ctx context.Context, tx pgx.Tx, sealed []store.Batch) error {
	now := d.Now()
	if now.Sub(d.tidied) < time.Hour {
		return nil
	}
	d.tidied = now
	// A day allows for a replica of the store that is promoted without its last acknowledgements.
	if _, err := tx.Exec(ctx, `DELETE FROM batches WHERE committed_at < now() - interval '1 day' AND id <> ALL($1)`, idsOf(sealed)); err != nil {
		return err
	}
	_, err := tx.Exec(ctx, `WITH totals AS (DELETE FROM event_totals WHERE expires_at < $1)
		DELETE FROM counters WHERE expires_at < $1`, now.Add(-witnessMargin))
	return err
}

func idsOf(batches []store.Batch) []string {
	ids := make([]string, len(batches))
	for i, b := range batches {
		ids[i] = b.ID
	}
	return ids
}
