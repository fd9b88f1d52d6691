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
	// The series has the hours that start from From and before To. Now is the present.
	From, To, Now time.Time
	Zone          *time.Location

	// Meter, NodeID and AgentType, if set, leave the others out.
	Meter, NodeID, AgentType string
	ByNode, ByAgentType      bool
	// Offset and Limit pick a page. A Limit of 0 is none.
	Offset, Limit int
}

// partsOfDays are the hours of the days that the period has only part of.
const partsOfDays = `unnest(@part_days::date[], @part_starts::timestamptz[], @part_ends::timestamptz[]) AS part (day, starts, ends),
	LATERAL (SELECT * FROM rollups WHERE tenant = @tenant AND period = 'hourly' AND start >= starts AND start < ends) AS hours`

// Days that other installations synced add to our own. They have no detail, so only this query reads them.
const wholeDays = `
	SELECT CASE WHEN NOT @total THEN day::timestamp AT TIME ZONE 'UTC' END, '', '', merge_meters(meters),
		sum(jobs), sum(succeeded), sum(failed), max(seats), max(nodes), max(peak_jobs)
	FROM (
		SELECT day, merge_meters(meters) AS meters, sum(jobs) AS jobs, sum(succeeded) AS succeeded, sum(failed) AS failed,
			sum(seats) AS seats, sum(nodes) AS nodes, sum(peak_jobs) AS peak_jobs
		FROM (
			SELECT day, meters, jobs, succeeded, failed, seats, nodes, peak_jobs FROM days
			WHERE tenant = @tenant AND day BETWEEN @first AND @last AND (day <= @last_whole OR source <> '')
			UNION ALL SELECT day, meters, jobs, succeeded, failed, 0, 0, 0 FROM ` + partsOfDays + `
		) AS parts WHERE jobs > 0 OR seats > 0 OR peak_jobs > 0 GROUP BY day
	) AS each_day GROUP BY 1 ORDER BY 1 OFFSET @offset LIMIT nullif(@limit, 0)`

const detailed = `
	SELECT CASE WHEN NOT @total THEN start END, CASE WHEN @by_node THEN node_id ELSE '' END, CASE WHEN @by_type THEN agent_type ELSE '' END,
		merge_meters(meters), sum(jobs), sum(succeeded), sum(failed), 0, 0, 0
	FROM (
		SELECT start, node_id, agent_type, meters, jobs, succeeded, failed FROM rollups
		WHERE tenant = @tenant AND period = @period AND start BETWEEN @first AND @last_whole
		UNION ALL SELECT day::timestamp AT TIME ZONE 'UTC', node_id, agent_type, meters, jobs, succeeded, failed FROM ` + partsOfDays + `
	) AS parts WHERE jobs > 0 AND @node IN ('', node_id) AND @type IN ('', agent_type)
	GROUP BY 1, 2, 3 ORDER BY 1, 2, 3 OFFSET @offset LIMIT nullif(@limit, 0)`

// Series returns rollups by time, node and agent type. It settles the tenant's days first.
func Series(ctx context.Context, tx pgx.Tx, q Query) ([]*quotaweirv1.Rollup, error) {
	if err := Settle(ctx, tx, q.Tenant, q.Zone); err != nil {
		return nil, err
	}
	period, s := Hourly, span{first: q.From, lastWhole: q.To.Add(-time.Microsecond)}
	if q.Period != Hourly {
		period, s = Daily, q.span()
	}
	var days, starts, ends []time.Time
	for _, p := range s.parts {
		days, starts, ends = append(days, p.day), append(starts, p.from), append(ends, p.to)
	}
	sql := wholeDays
	if period == Hourly || q.NodeID != "" || q.AgentType != "" || q.ByNode || q.ByAgentType {
		sql = detailed
	}
	rows, _ := tx.Query(ctx, sql, pgx.NamedArgs{
		"tenant": q.Tenant, "period": period, "total": q.Period == Total, "first": s.first, "last": s.last, "last_whole": s.lastWhole,
		"part_days": days, "part_starts": starts, "part_ends": ends, "offset": q.Offset, "limit": q.Limit,
		"node": q.NodeID, "type": q.AgentType, "by_node": q.ByNode, "by_type": q.ByAgentType,
	})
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
