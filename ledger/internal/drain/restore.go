package drain

import (
	"context"
	"crypto/rand"
	"encoding/base64"
	"errors"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"golang.org/x/sync/errgroup"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/ledger/internal/books"
	"github.com/quotaweir/quotaweir/ledger/internal/core"
	"github.com/quotaweir/quotaweir/ledger/internal/db"
	"github.com/quotaweir/quotaweir/store"
)

// Beside each recorded counter, in its shard, the store holds a witness: a
// record that says "this counter includes what PostgreSQL has for it". The two
// are lost together. To restore is to add PostgreSQL's total in one atomic step
// with writing the witness, unless that is there. So it happens once, whoever
// tries and however often, and what was spent since the loss stays counted.
//
// A counter is restored before any more of its usage is committed, or that
// usage would be given back to a counter that already has it.
const (
	witnessPrefix = "restored:1:"
	// witnessMargin has a witness outlive its counter, whatever the clocks say.
	witnessMargin = time.Hour

	// A stamp in this table tells of a loss while no usage does.
	stampTable, stampName = "ledger.v1", "restored"

	pageSize = 1000
	inFlight = 64
)

// restoreIfLost restores every counter, unless the store has the stamp of the last time.
func (d *drainer) restoreIfLost(ctx context.Context, tx pgx.Tx) error {
	stamp, err := d.Store.Lookup(ctx, stampTable, stampName)
	if err != nil {
		return err
	}
	var intact bool
	if err := tx.QueryRow(ctx, `SELECT EXISTS (SELECT FROM stamps WHERE name = $1 AND value = $2)`, stampName, string(stamp)).Scan(&intact); err != nil || intact {
		return err
	}
	if err := books.LockForDrain(ctx, tx); err != nil {
		return err
	}
	// The store gets the stamp first, and PostgreSQL last: another loss or a crash in between leaves them unequal.
	value := rand.Text()
	if err := d.Store.Publish(ctx, stampTable, store.Entry{Key: stampName, Value: []byte(value)}); err != nil {
		return err
	}
	var total outcome
	for after := []byte{}; ; {
		page, err := loadCounters(ctx, tx, `SELECT id, shard, name, kind, expires_at, used FROM counters
			WHERE id > $1 AND expires_at > $2 ORDER BY id LIMIT $3`, after, d.Now(), pageSize)
		if err != nil {
			return err
		}
		if len(page) == 0 {
			break
		}
		if err := restore(ctx, d.Core, page, &total); err != nil {
			return err
		}
		after = page[len(page)-1].id[:]
	}
	if n := total.refilled.Load(); n > 0 {
		d.Log.Warn("the store had lost recorded counters, and they are restored", "counters", n)
	}
	return db.SetStamp(ctx, tx, stampName, value)
}

// restoreMoved makes sure of the witnesses of the counters that some batches moved, given as they were before.
func (d *drainer) restoreMoved(ctx context.Context, tx pgx.Tx, before []counter, batchIDs []string) error {
	var total outcome
	if err := errors.Join(restore(ctx, d.Core, before, &total), total.spread(ctx, tx)); err != nil {
		return err
	}
	if total.witnessed.Load() == 0 {
		return nil
	}
	// A new witness is true only of batches from after the loss.
	return d.stillSealed(ctx, batchIDs)
}

// outcome counts the witnesses that were missing, and those of them whose counter had usage.
type outcome struct{ witnessed, refilled atomic.Int64 }

// spread has every counter restored once some were: one node of a cluster can lose its data while another keeps the stamp.
func (o *outcome) spread(ctx context.Context, tx pgx.Tx) error {
	if o.refilled.Load() == 0 {
		return nil
	}
	_, err := tx.Exec(ctx, `DELETE FROM stamps WHERE name IN (SELECT name FROM stamps WHERE name = $1 FOR UPDATE SKIP LOCKED)`, stampName)
	return err
}

func restore(ctx context.Context, to *core.Core, counters []counter, total *outcome) error {
	return concurrently(ctx, counters, func(ctx context.Context, c counter) error {
		op := restoration(c, to.Now())
		result, err := to.Store.Apply(ctx, op)
		missing := result.Outcome == store.Applied
		if errors.Is(err, store.ErrUncertain) {
			_, err = to.Store.Apply(ctx, op)
			missing = true
		}
		if missing {
			total.witnessed.Add(1)
			if c.used > 0 {
				total.refilled.Add(1)
			}
		}
		return err
	})
}

func restoration(c counter, now time.Time) *store.Op {
	life := max(c.expires.Sub(now), time.Millisecond)
	witness := store.Key{Shard: c.key.Shard, Name: witnessPrefix + base64.RawURLEncoding.EncodeToString(c.id[:18])}
	return &store.Op{
		Now:     now,
		Charges: []store.Charge{{Key: c.key, Kind: c.kind, Amount: max(c.used, 0), Ceiling: amount.Unlimited, TTL: life, Leaves: c.expires}},
		Once:    &store.Record{Key: witness, Value: []byte{1}, TTL: life + witnessMargin},
	}
}

// concurrently lets the store send many calls in one round trip.
func concurrently[T any](ctx context.Context, items []T, fn func(context.Context, T) error) error {
	group, groupCtx := errgroup.WithContext(ctx)
	group.SetLimit(inFlight)
	for _, item := range items {
		group.Go(func() error { return fn(groupCtx, item) })
	}
	return group.Wait()
}
