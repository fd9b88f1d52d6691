package ledger_test

import (
	"fmt"
	"testing"
)

// withHistory gives 200 tenants a row of usage and one of denials for each hour of some days before today.
func withHistory(t testing.TB, days int) *rig {
	r := newRig(t, rigOptions{})
	r.column(`WITH hours AS (
			SELECT 't' || n AS tenant, timestamptz '2026-03-10T00:00:00Z' - ago * interval '1 hour' AS at
			FROM generate_series($1::integer * 24, 1, -1) AS ago, generate_series(1, 200) AS n ORDER BY ago DESC
		), denied AS (INSERT INTO denials SELECT tenant, at, 'api', 'units', 1 FROM hours)
		INSERT INTO usage SELECT tenant, at, 'api', 'units', 'cost', '', 1, 0, 0 FROM hours RETURNING ''`, days)
	r.column(`ANALYZE usage, denials`)
	return r
}

// BenchmarkAllUsageSinceYesterday should cost about the same at both sizes.
func BenchmarkAllUsageSinceYesterday(b *testing.B) {
	for _, days := range []int{10, 100} {
		r := withHistory(b, days)
		for _, route := range []string{"usage", "usage/hourly", "usage/daily", "denials"} {
			b.Run(fmt.Sprintf("%s/days=%d", route, days), func(b *testing.B) {
				for b.Loop() {
					r.admin("GET /v1/"+route+"?from=2026-03-09", "")
				}
			})
		}
		r.totals("from=2026-03-09", "[4800,0,0]")
	}
}
