// Package hq syncs daily totals to another quotaweir, the headquarters.
//
// A day is sent whole with a revision, and replaces an older one. So a sync
// that is cut, repeated or overtaken leaves the same totals.
package hq

import (
	"context"
	"encoding/json"
	"fmt"
	"regexp"
	"time"

	"github.com/jackc/pgx/v5"

	quotaweirv1 "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/ledger/internal/rawevents"
	"github.com/quotaweir/quotaweir/ledger/internal/rollup"
	"github.com/quotaweir/quotaweir/ledger/internal/rpc"
)

const batchDays = 200

var decimal = regexp.MustCompile(`^(0|[1-9][0-9]{0,29})(\.[0-9]{1,6})?$`)

// Receive stores a tenant's days, and returns how many were news. Its errors for bad input name the field.
func Receive(ctx context.Context, tx pgx.Tx, tenant string, r *quotaweirv1.IngestRollupsRequest) (stored int32, err error) {
	if err := rpc.ID("source", r.GetSource()); err != nil {
		return 0, err
	}
	if len(r.GetDays()) > batchDays {
		return 0, rpc.Invalid("days", "has %d days: at most %d are allowed", len(r.GetDays()), batchDays)
	}
	var own bool
	if err := tx.QueryRow(ctx, `SELECT id = $1 FROM installation`, r.GetSource()).Scan(&own); err != nil {
		return 0, err
	} else if own {
		return 0, rpc.Invalid("source", "is this installation, which would count its days twice")
	}
	if err := rawevents.Lock(ctx, tx, tenant); err != nil {
		return 0, err
	}
	for i, d := range r.GetDays() {
		day, meters, err := read(fmt.Sprintf("days[%d]", i), d)
		if err != nil {
			return 0, err
		}
		tag, err := tx.Exec(ctx, `
			INSERT INTO days (tenant, day, source, revision, meters, jobs, succeeded, failed, seats, nodes, peak_jobs, stale, synced)
			VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, false, true)
			ON CONFLICT (tenant, day, source) DO UPDATE
			SET (revision, meters, jobs, succeeded, failed, seats, nodes, peak_jobs) = ($4, $5, $6, $7, $8, $9, $10, $11)
			WHERE days.revision < $4`,
			tenant, day, r.GetSource(), d.GetRevision(), meters, d.GetJobs(), d.GetJobsSucceeded(), d.GetJobsFailed(),
			d.GetActiveSeats(), d.GetActiveNodes(), d.GetPeakConcurrentJobs())
		if err != nil {
			return 0, err
		}
		stored += int32(tag.RowsAffected())
	}
	return stored, nil
}

func read(field string, d *quotaweirv1.SyncedDay) (day time.Time, meters map[string]json.Number, err error) {
	// Counts of several sources must still add up to an int32.
	const maxCount = 10_000_000
	if day, err = time.Parse(time.DateOnly, d.GetDate()); err != nil || day.Unix() < 0 {
		return day, nil, rpc.Invalid(field+".date", "%.64q is not a date such as 2026-01-31", d.GetDate())
	}
	counts := min(d.GetActiveSeats(), d.GetActiveNodes(), d.GetPeakConcurrentJobs())
	if min(d.GetJobs(), d.GetJobsSucceeded(), d.GetJobsFailed(), int64(counts)) < 0 {
		return day, nil, rpc.Invalid(field, "has a negative count")
	}
	if max(d.GetActiveSeats(), d.GetActiveNodes(), d.GetPeakConcurrentJobs()) > maxCount {
		return day, nil, rpc.Invalid(field, "has over %d seats, nodes or concurrent jobs", maxCount)
	}
	if len(d.GetMeters()) > rollup.MaxMeters {
		return day, nil, rpc.Invalid(field+".meters", "has %d meters: at most %d are allowed", len(d.GetMeters()), rollup.MaxMeters)
	}
	meters = map[string]json.Number{}
	for name, text := range d.GetMeters() {
		if !decimal.MatchString(text) {
			return day, nil, rpc.Invalid(fmt.Sprintf("%s.meters.%.128s", field, name), "%.64q is not a decimal number of 0 or more, with at most six places", text)
		}
		meters[name] = json.Number(text)
	}
	return day, meters, nil
}
