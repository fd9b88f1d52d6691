package rollup

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/quotaweir/quotaweir/ledger/internal/rawevents"
)

// MaxMeters bounds the meters of a tenant's day, so that an agent that invents names cannot make its rows grow without end.
const MaxMeters = 256

// MeterNames are the meters that some days have.
type MeterNames map[time.Time]map[string]bool

// LoadMeterNames reads the meters of a tenant's days.
func LoadMeterNames(ctx context.Context, tx pgx.Tx, tenant string, first, last time.Time) (MeterNames, error) {
	rows, _ := tx.Query(ctx, `SELECT day, jsonb_object_keys(meters) FROM days WHERE tenant = $1 AND day BETWEEN $2 AND $3 AND source = ''`, tenant, first, last)
	names := MeterNames{}
	var (
		day  time.Time
		name string
	)
	_, err := pgx.ForEachRow(rows, []any{&day, &name}, func() error {
		names.of(day)[name] = true
		return nil
	})
	return names, err
}

func (m MeterNames) of(day time.Time) map[string]bool {
	if m[day] == nil {
		m[day] = map[string]bool{}
	}
	return m[day]
}

// Admit adds an event's meters to its day, and reports whether they fit.
func (m MeterNames) Admit(s rawevents.Stored) bool {
	known := m.of(s.Day)
	var fresh []string
	for name := range s.Meters {
		if !known[name] {
			fresh = append(fresh, name)
		}
	}
	if len(known)+len(fresh) > MaxMeters {
		return false
	}
	for _, name := range fresh {
		known[name] = true
	}
	return true
}
