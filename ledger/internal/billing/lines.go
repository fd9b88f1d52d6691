package billing

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"
	"google.golang.org/protobuf/types/known/timestamppb"

	quotaweirv1 "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/internal/account"
	"github.com/quotaweir/quotaweir/internal/calendar"
	"github.com/quotaweir/quotaweir/ledger/internal/rpc"
)

// openRows is the SQL for what the open cycle c has. Denials that came late count as its own.
const openRows = `
	SELECT domain, limit_name, meter, key_id, model, valid, overage, limited, 0 AS late
	FROM usage_by_model WHERE tenant = c.tenant AND at >= c.starts_at AND at < c.ends_at
	UNION ALL SELECT domain, limit_name, meter, key_id, model, 0, 0, limited, valid + overage
	FROM late_usage WHERE tenant = c.tenant AND at >= c.starts_at AND at < c.ends_at`

// One statement reads both whether a cycle is closed and its lines, so a closing meanwhile is seen whole or not at all.
const selectLines = `
	SELECT n, s.closed_at, l.*
	FROM unnest($1::text[], $2::timestamptz[], $3::timestamptz[]) WITH ORDINALITY AS c (tenant, starts_at, ends_at, n)
	LEFT JOIN LATERAL (SELECT closed_at FROM statements WHERE tenant = c.tenant AND starts_at = c.starts_at LIMIT 1) AS s ON true
	LEFT JOIN LATERAL (
		SELECT limit_name, meter, domain, CASE WHEN $4 THEN model ELSE '' END AS model, CASE WHEN $5 THEN key_id ELSE '' END AS key_id,
			trim_scale(sum(valid))::text, trim_scale(sum(overage))::text, trim_scale(sum(limited))::text, trim_scale(sum(late))::text
		FROM (
			SELECT * FROM (` + openRows + `) AS open WHERE s.closed_at IS NULL
			UNION ALL SELECT domain, limit_name, meter, key_id, model, valid, overage, limited, late
			FROM statement_lines WHERE tenant = c.tenant AND at = c.starts_at
		) AS parts
		GROUP BY 1, 2, 3, 4, 5 HAVING NOT ($4 OR $5) OR (sum(valid), sum(overage), sum(limited), sum(late)) <> (0, 0, 0, 0)
	) AS l ON true
	ORDER BY n, limit_name, meter, domain, model, key_id`

// grouping says what lines are split by.
type grouping struct{ byModel, byKey bool }

// statementAt returns, without lines, the statement of the cycle that holds a time.
func statementAt(tenant string, schedule account.Schedule, at time.Time) *quotaweirv1.Statement {
	start, end := schedule.Window(at)
	return &quotaweirv1.Statement{Tenant: tenant, From: timestamppb.New(start), To: timestamppb.New(end), Timezone: schedule.Zone(at).String()}
}

// fill gives statements their lines, and marks those that are closed.
func fill(ctx context.Context, tx pgx.Tx, statements []*quotaweirv1.Statement, by grouping) error {
	var (
		tenants      []string
		starts, ends []time.Time
	)
	for _, s := range statements {
		tenants, starts, ends = append(tenants, s.Tenant), append(starts, s.From.AsTime()), append(ends, s.To.AsTime())
	}
	rows, _ := tx.Query(ctx, selectLines, tenants, starts, ends, by.byModel, by.byKey)
	var (
		n        int
		closedAt *time.Time
		cells    [9]*string
	)
	into := []any{&n, &closedAt}
	for i := range cells {
		into = append(into, &cells[i])
	}
	_, err := pgx.ForEachRow(rows, into, func() error {
		s := statements[n-1]
		if s.Closed, s.ClosedAt = closedAt != nil, rpc.Timestamp(closedAt); cells[0] != nil {
			s.Lines = append(s.Lines, &quotaweirv1.StatementLine{
				LimitName: *cells[0], Meter: *cells[1], Domain: *cells[2], Model: *cells[3], KeyId: *cells[4],
				Valid: *cells[5], Over: *cells[6], Limited: *cells[7], Late: *cells[8],
			})
		}
		return nil
	})
	return err
}

// instantOf reads the field date. A date stands for its noon, which a change of time zone does not move to another cycle.
func instantOf(text string, schedule account.Schedule) (time.Time, error) {
	const halfDay = 12 * time.Hour
	at, err := rpc.Time("date", text, time.UTC, time.Time{})
	if err == nil && len(text) == len(time.DateOnly) {
		at = calendar.Start(at, schedule.Zone(at.Add(halfDay))).Add(halfDay)
	}
	if err == nil && (at.Year() < 1970 || at.Year() > 9000) {
		err = rpc.Invalid("date", "%.64q is not between the years 1970 and 9000", text)
	}
	return at, err
}
