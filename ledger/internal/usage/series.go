package usage

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/timestamppb"

	quotaweirv1 "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/internal/calendar"
	"github.com/quotaweir/quotaweir/ledger/internal/rollup"
	"github.com/quotaweir/quotaweir/ledger/internal/rpc"
)

const defaultPoints = 1000

type seriesRequest interface {
	selectionRequest
	rpc.PageRequest
	GetFormat() string
}

type point struct {
	start                time.Time
	valid, over, limited string
}

// A grouping returns an SQL expression for the start of a row's point, and adds any argument of it.
type grouping func(ctx context.Context, tx pgx.Tx, q *selection, args pgx.NamedArgs) (string, error)

func (s *service) ListHourlyUsage(ctx context.Context, r *quotaweirv1.ListHourlyUsageRequest) (*quotaweirv1.UsageSeries, error) {
	return s.series(ctx, r, byHour, rollup.Hourly)
}

func (s *service) ListDailyUsage(ctx context.Context, r *quotaweirv1.ListDailyUsageRequest) (*quotaweirv1.UsageSeries, error) {
	return s.series(ctx, r, byDay, rollup.Daily)
}

func byHour(context.Context, pgx.Tx, *selection, pgx.NamedArgs) (string, error) {
	return `date_bin('1 hour', at, timestamptz 'epoch')`, nil
}

// byDay works out the days here, because PostgreSQL's time zones may differ from the engine's.
func byDay(ctx context.Context, tx pgx.Tx, q *selection, args pgx.NamedArgs) (string, error) {
	where, _ := q.where()
	var first, last time.Time
	err := tx.QueryRow(ctx, `SELECT coalesce(min(at), @from), coalesce(max(at), @from) FROM `+q.table()+` WHERE `+where,
		args).Scan(&first, &last)
	if err != nil {
		return "", err
	}
	var days []time.Time
	year, month, day := first.In(q.zone).Date()
	for date := time.Date(year, month, day, 0, 0, 0, 0, time.UTC); ; date = date.AddDate(0, 0, 1) {
		start := calendar.Start(date, q.zone)
		if start.After(last) {
			break
		}
		days = append(days, start)
	}
	// Rows that arrive after the query above are left for the next call.
	args["days"], args["from"], args["to"] = days, first, last.Add(time.Microsecond)
	return `(@days::timestamptz[])[width_bucket(at, @days::timestamptz[])]`, nil
}

func (s *service) series(ctx context.Context, r seriesRequest, group grouping, step string) (out *quotaweirv1.UsageSeries, err error) {
	err = s.withPeriod(ctx, r, func(tx pgx.Tx, p period) error {
		page, after, err := pageOf(r)
		if err != nil {
			return err
		}
		csv := r.GetFormat() == "csv"
		// Usage events have a history even where no limit counts them.
		withEvents := p.tenant != "" && r.GetKeyId() == "" && r.GetModel() == "" && r.GetLimitName() == "" && !csv
		q, err := s.pick(ctx, tx, r, p)
		if err != nil && (!withEvents || status.Code(err) != codes.NotFound) {
			return err
		}
		points, err := loadPoints(ctx, tx, q, group, after, page.Limit())
		if err != nil {
			return err
		}
		out = &quotaweirv1.UsageSeries{
			Tenant: q.tenant, LimitName: q.limit, Meter: q.meter, Timezone: q.zone.String(), From: timestamppb.New(q.from), To: timestamppb.New(q.to),
		}
		if csv {
			out.Csv, err = table(q, points)
			return err
		}
		for _, p := range points {
			out.Points = append(out.Points, &quotaweirv1.UsagePoint{
				Start: timestamppb.New(p.start), Date: p.start.In(q.zone).Format(time.DateOnly), Valid: float(p.valid), Over: float(p.over), Limited: float(p.limited),
			})
		}
		if withEvents {
			// The first may be the last of the page before.
			out.Rollups, err = rollup.Series(ctx, tx, rollup.Query{
				Tenant: p.tenant, Period: step, From: slices.MaxFunc([]time.Time{p.from, after}, time.Time.Compare), To: p.to,
				Now: s.Now(), Zone: p.zone, Meter: r.GetMeter(), Limit: page.Limit() + 1,
			})
		}
		cut(out, page, after)
		return err
	})
	return out, err
}

// cut leaves in both lists the hours or days of one page.
func cut(out *quotaweirv1.UsageSeries, page rpc.Page, after time.Time) {
	var starts []time.Time
	for _, p := range out.Points {
		starts = append(starts, p.Start.AsTime())
	}
	for _, r := range out.Rollups {
		starts = append(starts, r.Start.AsTime())
	}
	slices.SortFunc(starts, time.Time.Compare)
	starts = slices.DeleteFunc(slices.CompactFunc(starts, time.Time.Equal), func(t time.Time) bool { return !t.After(after) })
	starts, out.NextPageToken = rpc.Cut(page, starts, func(t time.Time) string { return t.Format(time.RFC3339) })
	outside := func(start *timestamppb.Timestamp) bool {
		_, found := slices.BinarySearchFunc(starts, start.AsTime(), time.Time.Compare)
		return !found
	}
	out.Points = slices.DeleteFunc(out.Points, func(p *quotaweirv1.UsagePoint) bool { return outside(p.Start) })
	out.Rollups = slices.DeleteFunc(out.Rollups, func(r *quotaweirv1.Rollup) bool { return outside(r.Start) })
}

func pageOf(r seriesRequest) (page rpc.Page, after time.Time, err error) {
	if err := rpc.OneOf("format", cmp.Or(r.GetFormat(), "json"), "json", "csv"); err != nil {
		return page, after, err
	}
	if r.GetFormat() == "csv" {
		return rpc.Page{Size: rpc.MaxCSVRows}, after, nil
	}
	if page, err = rpc.PageOf(r); err != nil {
		return page, after, err
	}
	if r.GetPageSize() == 0 {
		page.Size = defaultPoints
	}
	after, err = rpc.Time("page_token", page.After, time.UTC, time.Time{})
	return page, after, err
}

func loadPoints(ctx context.Context, tx pgx.Tx, q *selection, group grouping, after time.Time, limit int) ([]point, error) {
	where, args := q.where()
	start, err := group(ctx, tx, q, args)
	if err != nil {
		return nil, err
	}
	args["after"], args["points"] = after, limit
	rows, _ := tx.Query(ctx, `SELECT start, `+sums+`
		FROM (SELECT `+start+` AS start, valid, overage, limited FROM `+q.table()+` WHERE `+where+` AND at > @after) AS u
		WHERE start > @after GROUP BY start ORDER BY start LIMIT @points`, args)
	return pgx.CollectRows(rows, func(row pgx.CollectableRow) (p point, err error) {
		err = row.Scan(&p.start, &p.valid, &p.over, &p.limited)
		return p, err
	})
}
