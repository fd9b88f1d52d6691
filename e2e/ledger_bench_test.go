package e2e

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

const ledgerBenchPolicy = `
domain: api
access_keys: {header: x-access-key}
plans: [{name: pro, values: {units: 1000000000}}]
limits:
  - {name: rate, key: [tenant], rate: 1000000, per: second}
  - {name: units, key: [tenant], quota: plan.units, per: cycle, record: true}
`

// BenchmarkLedgerDecision compares CheckQuota on a sidecar with 100,000 keys of
// 10,000 tenants and recording on, with the same limits on one that has neither.
// Keys are drawn evenly, so nearly every decision has a backlog row of its own.
// The two take turns, so that the ratio holds on a noisy machine.
func BenchmarkLedgerDecision(b *testing.B) {
	const keys, tenants = 100_000, 10_000
	s := newLedgerSite(b, ledgerBenchPolicy, testenv.PostgresURL(b))
	testenv.ExecSQL(b, s.postgres, fmt.Sprintf(`SET search_path = quotaweir;
		INSERT INTO tenants (id, name, plan, plan_values, timezone, cycle, cycle_anchor, created_at)
		SELECT 't' || i, '', 'pro', '{}', 'UTC', 'month', '2024-01-01', now() FROM generate_series(0, %[2]d - 1) i;
		INSERT INTO access_keys (tenant, id, name, hash, hint, origins, require_origin, services, created_at)
		SELECT 't' || i %% %[2]d, 'key_' || md5(i::text), '', sha256(('qwk_' || lpad(i::text, 40, '0'))::bytea), '', '{}', false, '{}', now()
		FROM generate_series(0, %[1]d - 1) i;
		ANALYZE; DELETE FROM stamps`, keys, tenants))
	secret := func(i int) string { return fmt.Sprintf("qwk_%040d", i) }
	keyed := dialLedgerCaller(b, s.startSidecar())
	keyed.awaitKey(b, secret(tenants-1)) // its tenant's id sorts last
	keyed.awaitKey(b, secret(keys-1))

	bare := strings.NewReplacer("access_keys:", "#", "plans:", "#", "plan.units", "1000000000", "per: cycle, record: true", "per: month").Replace(ledgerBenchPolicy)
	plain := dialLedgerCaller(b, testenv.StartQuotaweir(b, "--policy", testenv.Write(b, "bare.yaml", bare), "--redis", testenv.StartRedis(b).URL()))
	with := func() (bool, error) { return keyed.spend(1, "access_key", secret(rand.IntN(keys))) }
	without := func() (bool, error) { return plain.spend(1, "tenant", fmt.Sprint("t", rand.IntN(tenants))) }

	// The ledger is off a decision's path, and in production on another machine.
	if err := s.ledger.Stop(); err != nil {
		b.Fatal(err)
	}
	for _, callers := range []int{1, 32} {
		b.Run(fmt.Sprintf("callers=%d", callers), func(b *testing.B) {
			const turn = 500
			var keyedTime, plainTime time.Duration
			for b.Loop() {
				keyedTime += timeLedgerDecisions(b, callers, turn, with)
				plainTime += timeLedgerDecisions(b, callers, turn, without)
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(float64(keyedTime)/float64(b.N*turn), "keyed-ns/decision")
			b.ReportMetric(float64(plainTime)/float64(b.N*turn), "plain-ns/decision")
			b.ReportMetric(float64(keyedTime)/float64(plainTime), "ratio")
		})
	}
}

func timeLedgerDecisions(b *testing.B, callers int, n int64, decide func() (bool, error)) time.Duration {
	var (
		sent atomic.Int64
		all  sync.WaitGroup
	)
	start := time.Now()
	for range callers {
		all.Go(func() {
			for sent.Add(1) <= n {
				if allowed, err := decide(); !allowed {
					b.Errorf("a request was not admitted: %v", err)
					return
				}
			}
		})
	}
	all.Wait()
	return time.Since(start)
}

// BenchmarkLedgerKeyReachesSidecar times a key from the request that creates it to its first use.
func BenchmarkLedgerKeyReachesSidecar(b *testing.B) {
	s := newLedgerSite(b, ledgerBenchPolicy, testenv.PostgresURL(b))
	sidecar := dialLedgerCaller(b, s.startSidecar())
	sidecar.awaitKey(b, s.newKey("a"))
	var worst time.Duration
	for b.Loop() {
		start := time.Now()
		sidecar.awaitKey(b, s.call("POST /v1/tenants/a/keys", `{}`).Get("secret").Str)
		worst = max(worst, time.Since(start))
	}
	b.ReportMetric(float64(worst.Milliseconds()), "worst-ms")
}
