package rollup

import (
	"context"
	"maps"
	"time"

	"github.com/jackc/pgx/v5"
	"google.golang.org/protobuf/types/known/timestamppb"

	quotaweirv1 "github.com/quotaweir/quotaweir/gen/quotaweir/v1"

	"github.com/quotaweir/quotaweir/internal/calendar"
)

// Query selects a tenant's rollups.
type Query struct {
	Tenant string
	// Period is Hourly, Daily or Total.
	Period string
	// The series starts with the hour or day that holds From, and has those that start before To.
	From, To time.Time
	Zone     *time.Location

	// Meter, NodeID and AgentType, if set, leave the others out.
	Meter, NodeID, AgentType string
	ByNode, ByAgentType      bool
	// Offset and Limit pick a page. A Limit of 0 is none.
	Offset, Limit int
}

// Days that other installations synced add to our own. They have no detail, so only this query reads them.
const wholeDays = `
	SELECT CASE WHEN NOT $4 THEN day::timestamp AT TIME ZONE 'UTC' END, '', '', merge_meters(meters),
		sum(jobs), sum(succeeded), sum(failed), max(seats), max(nodes), max(peak_jobs)
	FROM (
		SELECT day, merge_meters(meters) AS meters, sum(jobs) AS jobs, sum(succeeded) AS succeeded, sum(failed) AS failed,
			sum(seats) AS seats, sum(nodes) AS nodes, sum(peak_jobs) AS peak_jobs
		FROM days WHERE tenant = $1 AND day BETWEEN $2 AND $3 AND (jobs > 0 OR seats > 0 OR peak_jobs > 0) GROUP BY day
	) AS each_day GROUP BY 1 ORDER BY 1 OFFSET $5 LIMIT nullif($6, 0)`

const detailed = `
	SELECT CASE WHEN NOT $4 THEN start END, CASE WHEN $10 THEN node_id ELSE '' END, CASE WHEN $11 THEN agent_type ELSE '' END,
		merge_meters(meters), sum(jobs), sum(succeeded), sum(failed), 0, 0, 0
	FROM rollups WHERE tenant = $1 AND period = $7 AND start BETWEEN $2 AND $3 AND jobs > 0 AND $8 IN ('', node_id) AND $9 IN ('', agent_type)
	GROUP BY 1, 2, 3 ORDER BY 1, 2, 3 OFFSET $5 LIMIT nullif($6, 0)`

// Series returns rollups by time, node and agent type. It settles the tenant's days first.
func Series(ctx context.Context, tx pgx.Tx, q Query) ([]*quotaweirv1.Rollup, error) {
	if err := Settle(ctx, tx, q.Tenant, q.Zone); err != nil {
		return nil, err
	}
	period, first, last := Hourly, q.From.Truncate(time.Hour), q.To.Add(-time.Microsecond)
	if q.Period != Hourly {
		period, first, last = Daily, DayOf(q.From, q.Zone), DayOf(last, q.Zone)
	}
	sql, args := wholeDays, []any{q.Tenant, first, last, q.Period == Total, q.Offset, q.Limit}
	if period == Hourly || q.NodeID != "" || q.AgentType != "" || q.ByNode || q.ByAgentType {
		sql, args = detailed, append(args, period, q.NodeID, q.AgentType, q.ByNode, q.ByAgentType)
	}
	rows, _ := tx.Query(ctx, sql, args...)
	return pgx.CollectRows(rows, q.scan)
}

func (q *Query) scan(row pgx.CollectableRow) (*quotaweirv1.Rollup, error) {
	var (
		r     quotaweirv1.Rollup
		start *time.Time
	)
	err := row.Scan(&start, &r.NodeId, &r.AgentType, &r.Meters, &r.Jobs, &r.JobsSucceeded, &r.JobsFailed,
		&r.ActiveSeats, &r.ActiveNodes, &r.PeakConcurrentJobs)
	if err != nil {
		return nil, err
	}
	maps.DeleteFunc(r.Meters, func(name string, value float64) bool { return value == 0 || q.Meter != "" && name != q.Meter })
	switch q.Period {
	case Hourly:
		r.Start = timestamppb.New(*start)
	case Daily:
		r.Start, r.Date = timestamppb.New(calendar.Start(start.UTC(), q.Zone)), start.UTC().Format(time.DateOnly)
	}
	return &r, nil
}
