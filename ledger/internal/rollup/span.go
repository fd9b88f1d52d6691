package rollup

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/quotaweir/quotaweir/internal/calendar"
	"github.com/quotaweir/quotaweir/ledger/internal/rpc"
)

// span is how a query's period is made up of days and hours, so that periods which meet add up.
type span struct {
	// first and last are the days that start in the period. Of our own, those up to lastWhole are read as days.
	first, last, lastWhole time.Time
	// parts are read from the hours.
	parts []part
	// divided has each day that a bound lies within.
	divided []division
}

type part struct{ day, from, to time.Time }

type division struct {
	field string
	day   time.Time
	// byHours is false where midnight lies within an hour, and the day can only be taken whole.
	byHours bool
}

func (q *Query) span() span {
	s := span{first: DayOf(q.From, q.Zone), last: DayOf(q.To.Add(-time.Microsecond), q.Zone)}
	s.lastWhole = s.last
	divide := func(field string, day time.Time) bool {
		start, end := calendar.Start(day, q.Zone), calendar.Start(day.Add(oneDay), q.Zone)
		byHours := start.Truncate(time.Hour).Equal(start) && end.Truncate(time.Hour).Equal(end)
		if s.divided = append(s.divided, division{field, day, byHours}); !byHours {
			return false
		}
		if start.Before(q.From) {
			start = q.From
		}
		if end.After(q.To) {
			end = q.To
		}
		s.parts = append(s.parts, part{day, start, end})
		return true
	}
	if q.From.After(calendar.Start(s.first, q.Zone)) {
		divide("from", s.first)
		s.first = s.first.Add(oneDay)
	}
	// Nothing has yet happened after the hour that is running.
	ended := !q.To.Add(time.Hour - 1).Truncate(time.Hour).After(q.Now)
	if ended && !s.last.Before(s.first) && q.To.Before(calendar.Start(s.last.Add(oneDay), q.Zone)) && divide("to", s.last) {
		s.lastWhole = s.last.Add(-oneDay)
	}
	return s
}

// CheckPeriod refuses a period with a bound that divides totals which cannot be divided.
func CheckPeriod(ctx context.Context, tx pgx.Tx, q Query) error {
	exists := func(where string, args ...any) (found bool, err error) {
		args = append([]any{q.Tenant}, args...)
		err = tx.QueryRow(ctx, `SELECT EXISTS (SELECT FROM `+where+` AND tenant = $1 AND jobs > 0)`, args...).Scan(&found)
		return found, err
	}
	for _, d := range q.span().divided {
		if q.Period == Hourly {
			break
		}
		whole, err := exists(`days WHERE day = $2 AND (source <> '' OR NOT $3)`, d.day, d.byHours)
		if err != nil {
			return err
		}
		if whole {
			return rpc.Invalid(d.field, "divides %s, whose totals are kept whole: give a date", d.day.Format(time.DateOnly))
		}
	}
	return rpc.WholeHours(q.From, q.To, q.Now, func(hour, _ time.Time) (bool, error) {
		return exists(`rollups WHERE period = 'hourly' AND start = $2`, hour)
	})
}
