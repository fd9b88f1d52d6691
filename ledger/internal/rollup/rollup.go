// Package rollup keeps the hourly and daily totals of usage events.
//
// Sums move in the transaction that stores the events. What cannot be worked
// out from a difference (seats, nodes, peaks) is counted again by [Settle].
package rollup

import (
	"context"
	"math/big"
	"time"

	"github.com/go-json-experiment/json/jsontext"
	"github.com/jackc/pgx/v5"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/ledger/internal/event"
)

// The periods of a series.
const (
	Hourly = "hourly"
	Daily  = "daily"
	Total  = "total"
)

const (
	oneDay = 24 * time.Hour
	// nextRevision is the SQL for a changed row's revision, in days.
	nextRevision = `greatest(days.revision + 1, (extract(epoch FROM clock_timestamp()) * 1000000)::bigint)`
)

// DayOf returns the date of t in zone, as midnight UTC.
func DayOf(t time.Time, zone *time.Location) time.Time {
	y, m, d := t.In(zone).Date()
	return time.Date(y, m, d, 0, 0, 0, 0, time.UTC)
}

// Zone returns a tenant's time zone.
func Zone(ctx context.Context, tx pgx.Tx, tenant string) (*time.Location, error) {
	var name string
	if err := tx.QueryRow(ctx, `SELECT timezone FROM tenants WHERE id = $1`, tenant).Scan(&name); err != nil {
		return nil, err
	}
	return time.LoadLocation(name)
}

// totals are what some events add to a row. Their sums have no upper bound, so a replacement always undoes its event.
type totals struct {
	meters                  map[string]*big.Int
	jobs, succeeded, failed int64
}

// add counts an event in (sign 1) or out (sign -1).
func (t *totals) add(e *event.Event, sign int64) {
	t.jobs += sign
	switch e.Status {
	case event.Succeeded:
		t.succeeded += sign
	case event.Failed:
		t.failed += sign
	}
	var change big.Int
	for name, a := range e.Meters {
		sum := t.meters[name]
		if sum == nil {
			sum = new(big.Int)
			t.meters[name] = sum
		}
		if change.SetInt64(sign * int64(a)); name != event.PeakMeter {
			sum.Add(sum, &change)
		} else if change.Cmp(sum) > 0 {
			sum.Set(&change)
		}
	}
}

func (t *totals) metersJSON() string {
	b := []byte{'{'}
	for name, sum := range t.meters {
		if len(b) > 1 {
			b = append(b, ',')
		}
		b, _ = jsontext.AppendQuote(b, name) // names come from JSON, so they are UTF-8
		if b = append(b, ':'); sum.IsInt64() {
			b = amount.Amount(sum.Int64()).Append(b)
		} else {
			b = append(sum.Append(b, 10), "e-6"...)
		}
	}
	return string(append(b, '}'))
}

// columns holds totals as the arrays that a statement takes.
type columns struct {
	meters                  []string
	jobs, succeeded, failed []int64
}

func (c *columns) append(t *totals) {
	c.meters = append(c.meters, t.metersJSON())
	c.jobs, c.succeeded, c.failed = append(c.jobs, t.jobs), append(c.succeeded, t.succeeded), append(c.failed, t.failed)
}
