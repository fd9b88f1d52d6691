package rawevents

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/quotaweir/quotaweir/ledger/internal/archive"
	"github.com/quotaweir/quotaweir/ledger/internal/db"
	"github.com/quotaweir/quotaweir/ledger/internal/event"
)

// Retire closes the days that ended by cutoff, and drops each once the archive
// has it. A day that fails stays, for the next call.
func Retire(ctx context.Context, d *db.DB, to *archive.Archive, cutoff time.Time) error {
	source, days, err := closeDays(ctx, d, cutoff.UTC().Truncate(oneDay))
	if err != nil {
		return err
	}
	for _, day := range days {
		if failed := retireDay(ctx, d, to, day, source); failed != nil {
			err = errors.Join(err, fmt.Errorf("archive %s: %w", day.Format(time.DateOnly), failed))
		}
	}
	if err = errors.Join(err, retireSuperseded(ctx, d, to, source)); err != nil || len(days) == 0 {
		return err
	}
	return d.System(ctx, func(tx pgx.Tx) error {
		// Ingest may be writing over such a row, and must neither wait for this nor deadlock with it.
		_, err := tx.Exec(ctx, `DELETE FROM event_ids WHERE ctid = ANY (ARRAY(
			SELECT ctid FROM event_ids WHERE at < (SELECT closed_until FROM installation) FOR UPDATE SKIP LOCKED))`)
		return err
	})
}

// closeDays returns the installation's id and the closed days that are still here.
func closeDays(ctx context.Context, d *db.DB, until time.Time) (source string, days []time.Time, err error) {
	err = d.System(ctx, func(tx pgx.Tx) error {
		_, err := tx.Exec(ctx, `SELECT pg_advisory_xact_lock(`+closingLock+`) FROM installation WHERE closed_until < $1`, until)
		if err != nil {
			return err
		}
		err = tx.QueryRow(ctx, `UPDATE installation SET closed_until = greatest(closed_until, $1) RETURNING id, closed_until`, until).Scan(&source, &until)
		if err != nil {
			return err
		}
		rows, _ := tx.Query(ctx, `SELECT relname::text FROM pg_inherits JOIN pg_class ON oid = inhrelid WHERE inhparent = 'events'::regclass ORDER BY 1`)
		var name string
		_, err = pgx.ForEachRow(rows, []any{&name}, func() error {
			if day, err := time.Parse(partitionDate, strings.TrimPrefix(name, partitionPrefix)); err == nil && day.Before(until) {
				days = append(days, day)
			}
			return nil
		})
		return err
	})
	return source, days, err
}

func retireDay(ctx context.Context, d *db.DB, to *archive.Archive, day time.Time, source string) error {
	return d.System(ctx, func(tx pgx.Tx) error {
		if err := save(ctx, tx, to, archive.Name(day, source), partition(day), day); err != nil {
			return err
		}
		// Ingest queues behind a drop that waits, so it must not wait for long.
		_, err := tx.Exec(ctx, `SET LOCAL lock_timeout = '2s'; DROP TABLE `+partition(day))
		return err
	})
}

// retireSuperseded archives the earlier versions of closed days, a folder deeper
// than the latest events so that a query of those does not sum them too.
func retireSuperseded(ctx context.Context, d *db.DB, to *archive.Archive, source string) error {
	for more := true; more; {
		err := d.System(ctx, func(tx pgx.Tx) error {
			var first *time.Time
			err := tx.QueryRow(ctx, `SELECT min(at) FROM superseded_events WHERE at < (SELECT closed_until FROM installation)`).Scan(&first)
			if more = first != nil; err != nil || !more {
				return err
			}
			day := first.UTC().Truncate(oneDay)
			if err := save(ctx, tx, to, "superseded/"+archive.Name(day, source), "superseded_events", day); err != nil {
				return err
			}
			_, err = tx.Exec(ctx, `DELETE FROM superseded_events WHERE at >= $1 AND at < $2`, day, day.Add(oneDay))
			return err
		})
		if err != nil {
			return fmt.Errorf("archive superseded events: %w", err)
		}
	}
	return nil
}

// save writes a table's events of one day to the archive, if it has any.
func save(ctx context.Context, tx pgx.Tx, to *archive.Archive, name, table string, day time.Time) error {
	from, args := ` FROM `+table+` WHERE at >= $1 AND at < $2`, []any{day, day.Add(oneDay)}
	var held int64
	// The timeout is lifted because an upload is idle time to PostgreSQL.
	err := tx.QueryRow(ctx, `SELECT count(*), set_config('idle_in_transaction_session_timeout', '0', true)`+from, args...).Scan(&held, nil)
	if err != nil || held == 0 {
		return err
	}
	saved, err := to.Save(ctx, name, archiveRows(ctx, tx, from, args))
	if err == nil && saved != held {
		err = fmt.Errorf("the file has %d events and the database %d", saved, held)
	}
	return err
}

func archiveRows(ctx context.Context, tx pgx.Tx, from string, args []any) iter.Seq2[*archive.Row, error] {
	return func(yield func(*archive.Row, error) bool) {
		rows, _ := tx.Query(ctx, `SELECT tenant, correlation_id, at, received_at, started_at, ended_at, status, flagged,
			agent_id, agent_type, node_id, scope, model, meters, event`+from, args...)
		defer rows.Close()
		for rows.Next() {
			r := archive.Row{Meters: map[string]archive.Decimal{}}
			var meters event.Meters
			err := rows.Scan(&r.Tenant, &r.CorrelationID, &r.EventTime, &r.ReceivedAt, &r.StartedAt, &r.EndedAt, &r.Status, &r.Flagged,
				&r.AgentID, &r.AgentType, &r.NodeID, &r.Scope, &r.Model, &meters, &r.Event)
			for name, a := range meters {
				r.Meters[name] = archive.DecimalOf(a)
			}
			if !yield(&r, err) {
				return
			}
		}
		if err := rows.Err(); err != nil {
			yield(nil, err)
		}
	}
}
