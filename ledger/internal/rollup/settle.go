package rollup

import (
	"context"
	"errors"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/quotaweir/quotaweir/internal/calendar"
	"github.com/quotaweir/quotaweir/ledger/internal/db"
	"github.com/quotaweir/quotaweir/ledger/internal/rawevents"
)

// Counting a day again takes time in step with its events. A day that takes
// longer than quick then rests for restFactor times the excess, which keeps a
// busy tenant's recounts to a small share of the database however large the day grows.
const (
	quick      = 50 * time.Millisecond
	restFactor = 30
	// longestRest bounds what one slow moment of the database can cost in freshness.
	longestRest = 30 * time.Second
)

// recount is one stale day.
type recount struct {
	day                    time.Time
	revision               int64
	seats, nodes, peakJobs int32
	took                   time.Duration
}

// SettleAll settles every tenant that has a stale day.
func SettleAll(ctx context.Context, d *db.DB) error {
	var tenants []string
	err := d.System(ctx, func(tx pgx.Tx) (err error) {
		rows, _ := tx.Query(ctx, `SELECT DISTINCT tenant FROM days WHERE stale AND settle_after <= now()`)
		tenants, err = pgx.CollectRows(rows, pgx.RowTo[string])
		return err
	})
	for _, tenant := range tenants {
		err = errors.Join(err, d.Tenant(ctx, tenant, func(tx pgx.Tx) error {
			zone, err := Zone(ctx, tx, tenant)
			if err != nil {
				return err
			}
			return Settle(ctx, tx, tenant, zone)
		}))
	}
	return err
}

// Settle counts the seats, nodes and peaks of a tenant's stale days again, but for those that rest.
func Settle(ctx context.Context, tx pgx.Tx, tenant string, zone *time.Location) error {
	rows, _ := tx.Query(ctx, `SELECT day, revision FROM days WHERE tenant = $1 AND stale AND settle_after <= clock_timestamp()`, tenant)
	stale, err := pgx.CollectRows(rows, func(row pgx.CollectableRow) (r recount, err error) {
		err = row.Scan(&r.day, &r.revision)
		return r, err
	})
	if err != nil || len(stale) == 0 {
		return err
	}
	// Ingest goes on meanwhile. If it changes a day, the revision shows it and the day stays stale.
	for i := range stale {
		if err := stale[i].count(ctx, tx, tenant, zone); err != nil {
			return err
		}
	}
	if err := rawevents.Lock(ctx, tx, tenant); err != nil {
		return err
	}
	closedUntil, err := rawevents.ClosedUntil(ctx, tx)
	for i := 0; i < len(stale) && err == nil; i++ {
		err = stale[i].write(ctx, tx, tenant, zone, closedUntil)
	}
	return err
}

func (r *recount) count(ctx context.Context, tx pgx.Tx, tenant string, zone *time.Location) error {
	defer func(began time.Time) { r.took = time.Since(began) }(time.Now())
	// A job runs from its start until, but not at, its end or its latest event, and for at least an instant.
	return tx.QueryRow(ctx, `
		WITH runs AS (
			SELECT greatest(started_at, $3) AS began, greatest(least(ended_at, at), started_at + '1 microsecond') AS ended
			FROM events WHERE tenant = $1 AND at >= $3 AND started_at < $4
		), levels AS (
			SELECT sum(step) OVER (ORDER BY instant, step ROWS UNBOUNDED PRECEDING) AS running
			FROM runs, LATERAL (VALUES (began, 1), (ended, -1)) AS edge (instant, step) WHERE ended > began
		)
		SELECT count(*) FILTER (WHERE kind = 'seat'), count(*) FILTER (WHERE kind = 'node'), (SELECT coalesce(max(running), 0) FROM levels)
		FROM presence WHERE tenant = $1 AND day = $2 AND (events > 0 OR heartbeat)`,
		tenant, r.day, calendar.Start(r.day, zone), calendar.Start(r.day.Add(oneDay), zone)).Scan(&r.seats, &r.nodes, &r.peakJobs)
}

func (r *recount) write(ctx context.Context, tx pgx.Tx, tenant string, zone *time.Location, closedUntil time.Time) error {
	began := time.Now()
	from := calendar.Start(r.day, zone).Truncate(time.Hour)
	to := calendar.Start(r.day.Add(oneDay), zone).Add(time.Hour - 1).Truncate(time.Hour)
	// With part of the day's events archived, a peak can be raised but not disproved.
	whole := !from.Before(closedUntil)
	if whole {
		if err := r.lowerMemory(ctx, tx, tenant, from, to); err != nil {
			return err
		}
	}
	took := r.took + time.Since(began)
	rest := min(restFactor*max(took-quick, 0), max(longestRest, 5*took))
	_, err := tx.Exec(ctx, `UPDATE days SET seats = $4, nodes = $5, peak_jobs = CASE WHEN $7 THEN $6 ELSE greatest(peak_jobs, $6) END,
		stale = revision <> $3, stale_memory = false, settle_after = clock_timestamp() + $8, synced = false, revision = `+nextRevision+`
		WHERE tenant = $1 AND day = $2 AND source = ''`, tenant, r.day, r.revision, r.seats, r.nodes, r.peakJobs, whole, rest)
	return err
}

// lowerMemory takes ram_mb_peak from the events again, for the day and for the hours from and to.
func (r *recount) lowerMemory(ctx context.Context, tx pgx.Tx, tenant string, from, to time.Time) error {
	var needed bool
	err := tx.QueryRow(ctx, `SELECT stale_memory FROM days WHERE tenant = $1 AND day = $2 AND source = ''`, tenant, r.day).Scan(&needed)
	if err != nil || !needed {
		return err
	}
	_, err = tx.Exec(ctx, `
		WITH seen AS (
			SELECT date_trunc('hour', at, 'UTC') AS hour, day, node_id, agent_type, max((meters -> 'ram_mb_peak')::numeric) AS peak
			FROM events WHERE tenant = $1 AND at >= $3 AND at < $4 GROUP BY 1, 2, 3, 4
		), peaks AS (
			SELECT period, start, node_id, agent_type, max(peak) AS peak FROM (
				SELECT 'hourly' AS period, hour AS start, node_id, agent_type, peak FROM seen
				UNION ALL SELECT 'daily', $5, node_id, agent_type, peak FROM seen WHERE day = $2
				UNION ALL SELECT period, start, node_id, agent_type, 0 FROM rollups WHERE tenant = $1 AND period = 'hourly' AND start >= $3 AND start < $4
				UNION ALL SELECT period, start, node_id, agent_type, 0 FROM rollups WHERE tenant = $1 AND period = 'daily' AND start = $5
			) AS candidates GROUP BY 1, 2, 3, 4
		), lowered AS (
			INSERT INTO rollups AS r SELECT $1, period, start, node_id, agent_type, jsonb_build_object('ram_mb_peak', peak), 0, 0, 0 FROM peaks
			ON CONFLICT (tenant, period, start, node_id, agent_type) DO UPDATE SET meters = r.meters || excluded.meters
			WHERE r.meters -> 'ram_mb_peak' > excluded.meters -> 'ram_mb_peak'
		)
		UPDATE days SET meters = meters || jsonb_build_object('ram_mb_peak', (SELECT coalesce(max(peak), 0) FROM seen WHERE day = $2))
		WHERE tenant = $1 AND day = $2 AND source = ''`, tenant, r.day, from, to, r.day)
	return err
}

// Expire deletes the rollups before a time, and the presence of days that can no longer change.
func Expire(ctx context.Context, tx pgx.Tx, before, settledBefore time.Time) error {
	var batch pgx.Batch
	batch.Queue(`DELETE FROM rollups WHERE start < $1`, DayOf(before, time.UTC))
	batch.Queue(`DELETE FROM days WHERE day < $1`, DayOf(before, time.UTC))
	batch.Queue(`DELETE FROM presence p WHERE day < $1
		AND NOT EXISTS (SELECT FROM days d WHERE d.tenant = p.tenant AND d.day = p.day AND stale)`, DayOf(settledBefore, time.UTC).Add(-2*oneDay))
	return tx.SendBatch(ctx, &batch).Close()
}
