package rawevents

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/quotaweir/quotaweir/ledger/internal/db"
)

const (
	oneDay          = 24 * time.Hour
	partitionPrefix = "events_"
	partitionDate   = "20060102"
	// closingLock is shared by whoever writes to open days, and taken alone to close some.
	closingLock = `hashtextextended('quotaweir:closing', 0)`
)

func partition(at time.Time) string { return partitionPrefix + at.UTC().Format(partitionDate) }

// HoldOpen returns the time before which days are closed, and keeps it from moving until tx ends.
func HoldOpen(ctx context.Context, tx pgx.Tx) (closedUntil time.Time, err error) {
	// A plan that scans a table made while it was small would be kept as the table grows.
	if _, err := tx.Exec(ctx, `SELECT pg_advisory_xact_lock_shared(`+closingLock+`), set_config('enable_seqscan', 'off', true)`); err != nil {
		return closedUntil, err
	}
	return ClosedUntil(ctx, tx)
}

// ClosedUntil returns the time before which raw events may be gone.
func ClosedUntil(ctx context.Context, tx pgx.Tx) (t time.Time, err error) {
	err = tx.QueryRow(ctx, `SELECT closed_until FROM installation`).Scan(&t)
	return t, err
}

// Partitions makes each day's partition when its first event arrives.
type Partitions struct {
	DB   *db.DB
	made sync.Map
}

// Ensure makes sure of the partition for a time, unless its day is closed. Call it outside any transaction.
func (p *Partitions) Ensure(ctx context.Context, at time.Time) error {
	day := at.UTC().Truncate(oneDay)
	if _, made := p.made.Load(day.Unix()); made {
		return nil
	}
	if err := p.DB.System(ctx, func(tx pgx.Tx) error { return createPartition(ctx, tx, day) }); err != nil {
		return fmt.Errorf("create %s: %w", partition(day), err)
	}
	p.made.Store(day.Unix(), nil)
	return nil
}

func createPartition(ctx context.Context, tx pgx.Tx, day time.Time) error {
	closedUntil, err := HoldOpen(ctx, tx)
	if err != nil || day.Before(closedUntil) {
		return err
	}
	if err := db.Lock(ctx, tx, "partitions"); err != nil {
		return err
	}
	var exists bool
	err = tx.QueryRow(ctx, `SELECT EXISTS (SELECT FROM pg_class WHERE relname = $1 AND relnamespace = 'quotaweir'::regnamespace)`, partition(day)).Scan(&exists)
	if err != nil || exists {
		return err
	}
	// Unlike PARTITION OF, attaching lets ingest go on.
	_, err = tx.Exec(ctx, fmt.Sprintf(`CREATE TABLE %[1]s (LIKE events INCLUDING ALL); CALL isolate('%[1]s');
		ALTER TABLE events ATTACH PARTITION %[1]s FOR VALUES FROM ('%s') TO ('%s')`,
		partition(day), day.Format(time.RFC3339), day.Add(oneDay).Format(time.RFC3339)))
	return err
}
