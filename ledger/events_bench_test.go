package ledger_test

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"sync"
	"testing"
	"time"

	pb "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
	"github.com/quotaweir/quotaweir/ledger"
	"github.com/quotaweir/quotaweir/ledger/internal/event"
	"github.com/quotaweir/quotaweir/ledger/internal/event/eventtest"
	"github.com/quotaweir/quotaweir/store/redis"
)

// benchSite has Redis, and a PostgreSQL that syncs each commit to disk.
func benchSite(b *testing.B, hook ledger.Webhook) *site {
	b.Helper()
	postgres := testenv.StartPostgres(b)
	postgres.Stop(b)
	postgres.Durable = true
	postgres.Start(b)
	return newSite(b, func(s *site) {
		st, err := redis.Open(redis.Options{URL: testenv.StartRedis(b).URL(), Timeout: 10 * time.Second})
		s.must(err)
		b.Cleanup(func() { st.Close() })
		s.store, s.config.Postgres, s.config.Webhook = st, postgres.Database(b), hook
		s.clock.Store(time.Now().UnixNano())
	})
}

func (s *site) exec(sql string) {
	s.t.Helper()
	_, err := s.sql.Exec(context.Background(), sql)
	s.must(err)
}

// benchBatch is a full batch of jobs of the last hour, from 50 agents of 5 types on 10 nodes.
func (s *site) benchBatch(n int, later time.Duration) []byte {
	events := make([]doc, event.MaxBatch)
	for i := range events {
		job := n*event.MaxBatch + i
		id := fmt.Sprintf("%016x", uint64(job)*0x9e3779b97f4a7c15) // in no order, as UUIDs are
		at := s.now().Add(-time.Duration(job*7919%3_600_000) * time.Millisecond)
		events[i] = eventtest.New("acme", id, at).Set("observed_at", at.Add(later)).
			Set("agent", doc{"agent_id": fmt.Sprint("agent-", job%50), "agent_type": fmt.Sprint("type-", job%5)}).
			Set("node.node_id", fmt.Sprint("node-", job%50/5)).
			Set("llm", doc{"model_name": "large-model", "tokens_in": 1200, "tokens_out": 300}).
			Set("metrics", doc{
				"cpu_seconds": 1.25, "gpu_seconds": 0.5, "ram_mb_peak": 100 + job%900, "disk_io_mb": 12, "net_in_mb": 3, "net_out_mb": 1,
				"context_reads": 7, "context_writes": 2, "context_bytes_read": 9000, "context_bytes_written": 1,
			})
	}
	return signedArray(events...)
}

// postAll sends batches from four callers.
func (s *site) postAll(batches [][]byte) {
	var callers sync.WaitGroup
	for first := range 4 {
		callers.Go(func() {
			for i := first; i < len(batches); i += 4 {
				if code, text := s.send(s.tokens["acme"], usageRoute, batches[i]); code != http.StatusAccepted {
					s.t.Errorf("%d %.200s", code, text)
				}
			}
		})
	}
	callers.Wait()
}

// BenchmarkIngest posts batches of 200 signed events over HTTP, for one tenant
// with a quota and two budgets, into a day that already has some events.
// Run it with -benchtime 100x, so that it adds few to those.
func BenchmarkIngest(b *testing.B) {
	s := benchSite(b, ledger.Webhook{})
	s.tenant("acme", doc{})
	for _, meter := range []string{"gpu_seconds", "spend"} {
		s.post("/v1/budget", doc{"tenant": "acme", "name": meter, "meter": meter, "period": "daily", "limit_units": 1e9, "action": "block"})
	}
	sent := 0
	fresh := func(n int) (batches [][]byte) {
		for range n {
			batches, sent = append(batches, s.benchBatch(sent, 0)), sent+1
		}
		return batches
	}
	measure := func(b *testing.B, batches [][]byte) {
		b.ResetTimer()
		s.postAll(batches)
		b.ReportMetric(float64(b.N*event.MaxBatch)/b.Elapsed().Seconds(), "events/s")
	}
	for _, rows := range []int{50_000, 500_000} {
		b.Run(fmt.Sprint("rows=", rows), func(b *testing.B) {
			for sent*event.MaxBatch < rows {
				s.postAll(fresh(50))
			}
			measure(b, fresh(b.N))
		})
	}
	b.Run("replacements", func(b *testing.B) {
		s.postAll(fresh(b.N))
		batches := make([][]byte, b.N)
		for i := range batches {
			batches[i] = s.benchBatch(sent-b.N+i, 30*time.Second)
		}
		measure(b, batches)
	})
	if counted := s.used("acme", "context"); counted != float64(sent*event.MaxBatch) {
		b.Errorf("%d events were sent, and %v counted", sent*event.MaxBatch, counted)
	}
}

// BenchmarkYearOfDailyRollups reads 365 days of 13 meters over HTTP, for one tenant of 1,000 that have as many.
func BenchmarkYearOfDailyRollups(b *testing.B) {
	s := benchSite(b, ledger.Webhook{})
	s.tenant("acme", doc{})
	s.postAll([][]byte{s.benchBatch(0, 0)})
	s.exec(`INSERT INTO quotaweir.tenants SELECT 't' || n, org, name, plan, plan_values, timezone, cycle, cycle_anchor, created_at
			FROM quotaweir.tenants, generate_series(1, 1000) AS n;
		INSERT INTO quotaweir.days (tenant, day, meters, jobs, succeeded, failed, stale)
			SELECT 't' || n, (now() AT TIME ZONE 'UTC')::date - ago, meters, jobs, succeeded, failed, false
			FROM (SELECT * FROM quotaweir.days LIMIT 1) AS sample, generate_series(0, 364) AS ago, generate_series(1, 1000) AS n ORDER BY ago, n;
		ANALYZE`)
	from := s.now().AddDate(0, 0, -364).Format(time.DateOnly)
	for i := 0; b.Loop(); i++ {
		path := fmt.Sprintf("/v1/usage/rollups?tenant=t%d&from=%s", 1+i*37%1000, from)
		if days := ask(s, path, nil, &pb.ListRollupsResponse{}).GetRollups(); len(days) != 365 {
			b.Fatalf("%d days", len(days))
		}
	}
}

// BenchmarkEventToWebhook times the way from posting the event that spends a budget to the webhook's having the alert.
func BenchmarkEventToWebhook(b *testing.B) {
	arrived := make(chan struct{}, 1)
	hook := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { arrived <- struct{}{} }))
	b.Cleanup(hook.Close)
	s := benchSite(b, ledger.Webhook{URL: hook.URL, Secret: "c2VjcmV0"})
	var worst time.Duration
	for i := 0; b.Loop(); i++ {
		tenant := fmt.Sprint("t", i)
		b.StopTimer()
		s.tenant(tenant, doc{})
		s.post("/v1/budget", doc{"tenant": tenant, "name": "cpu", "period": "daily", "limit_units": 1, "action": "warn"})
		b.StartTimer()
		began := time.Now()
		s.report(s.job(tenant, "a").Set("metrics.cpu_seconds", 2))
		<-arrived
		worst = max(worst, time.Since(began))
	}
	b.ReportMetric(float64(worst.Milliseconds()), "worst-ms")
}
