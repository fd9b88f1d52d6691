package ledger_test

import (
	"fmt"
	"net/http"
	"sync"
	"testing"

	pb "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/ledger"
)

// BenchmarkCloseStatements closes a month over HTTP, from four callers, for tenants that
// have 100 rows of usage in it. Run it with -benchtime 10000x for that many tenants.
func BenchmarkCloseStatements(b *testing.B) {
	s := benchSite(b, ledger.Webhook{})
	s.clock.Store(siteStart.UnixNano())
	s.tenant("acme", doc{})
	s.exec(fmt.Sprintf(`INSERT INTO quotaweir.tenants SELECT 't' || n, org, name, plan, plan_values, timezone, cycle, cycle_anchor, created_at
			FROM quotaweir.tenants, generate_series(1, %[1]d) AS n;
		INSERT INTO quotaweir.usage SELECT 't' || n, timestamptz '2026-02-01T00:00:00Z' + step * interval '13 hours',
				'api', name, 'cost', '', 1, 0, 0
			FROM generate_series(1, 50) AS step, generate_series(1, %[1]d) AS n, unnest('{units,tokens}'::text[]) AS name ORDER BY step;
		ANALYZE`, b.N))
	b.ResetTimer()
	var callers sync.WaitGroup
	for first := range 4 {
		callers.Go(func() {
			for n := first + 1; n <= b.N; n += 4 {
				code, text := s.send(siteAdmin, "/v1/statements:close", doc{"tenant": fmt.Sprint("t", n), "date": "2026-02-28"})
				if code != http.StatusOK {
					b.Errorf("%d %s", code, text)
				}
			}
		})
	}
	callers.Wait()
	b.StopTimer()
	b.ReportMetric(b.Elapsed().Seconds(), "s/all")
	last := ask(s, fmt.Sprint("/v1/statements?tenant=t", b.N), nil, &pb.ListStatementsResponse{}).GetStatements()[0]
	if s.count("statements") != b.N || len(last.GetLines()) != 2 || last.GetLines()[0].GetValid() != "50" {
		b.Errorf("%d statements are closed, and the last is %v", s.count("statements"), last)
	}
}
