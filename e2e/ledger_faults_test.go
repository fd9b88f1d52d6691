package e2e

import (
	"context"
	"fmt"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

const ledgerUnits = `
domain: api
access_keys: {header: x-access-key}
limits:
  - {name: units, key: [tenant], quota: 50, per: cycle, over: warn, record: true}
`

func (s *ledgerSite) newKey(tenant string) string {
	s.t.Helper()
	s.call("POST /v1/tenants", fmt.Sprintf(`{"id": %q, "cycle_anchor": %q}`, tenant, ledgerMidCycle()))
	return s.call("POST /v1/tenants/"+tenant+"/keys", `{}`).Get("secret").Str
}

func TestLedgerEqualsRedisAfterKillsAndAnOutage(t *testing.T) {
	t.Parallel()
	postgres := testenv.StartPostgres(t)
	s := newLedgerSite(t, ledgerUnits, postgres.Database(t))
	secrets := []string{s.newKey("t0"), s.newKey("t1")}

	var (
		sidecars [3]*testenv.Quotaweir
		callers  [3]atomic.Pointer[ledgerCaller]
		// A call that its sidecar's death cut short may or may not have been charged.
		admitted, unknown [2]atomic.Int64
		load              sync.WaitGroup
	)
	start := func(i int) {
		sidecars[i] = s.startSidecar()
		caller := dialLedgerCaller(t, sidecars[i])
		caller.awaitKey(t, secrets[1])
		callers[i].Store(&caller)
	}
	for i := range sidecars {
		start(i)
	}
	ctx, stop := context.WithTimeout(t.Context(), 5*time.Minute)
	defer load.Wait()
	defer stop()
	for worker := range 6 {
		load.Go(func() {
			for tenant, tick := worker%2, time.Tick(4*time.Millisecond); ctx.Err() == nil; <-tick {
				caller := callers[worker%3].Load()
				if caller == nil {
					continue
				}
				switch allowed, err := caller.spend(0.25, "access_key", secrets[tenant]); {
				case allowed:
					admitted[tenant].Add(1)
				case err != nil:
					unknown[tenant].Add(1)
					callers[worker%3].CompareAndSwap(caller, nil)
				default:
					t.Error("a request was denied or degraded")
					return
				}
			}
		})
	}
	traffic := func() {
		t.Helper()
		goal := admitted[0].Load() + 150
		testenv.Eventually(t, "decisions to go on", func() bool { return admitted[0].Load() >= goal })
	}

	second := s.startLedger()
	for i := range sidecars {
		traffic()
		sidecars[i].Kill()
		s.ledger.Kill()
		start(i)
		s.ledger, second = second, s.startLedger()
	}
	traffic()
	postgres.Stop(t)
	traffic()
	if r, err := http.Get(s.ledger.URL + "/readyz"); err != nil || r.StatusCode != http.StatusOK {
		t.Errorf("without PostgreSQL the ledger's process is not ready: %v, %v", r, err)
	}
	second.Kill()
	s.ledger.Kill()
	s.ledger = s.startLedger()
	traffic()
	postgres.Start(t)
	traffic()
	stop()
	load.Wait()

	for tenant := range secrets {
		id := fmt.Sprint("t", tenant)
		var counter float64
		testenv.Eventually(t, "the ledger to answer", func() bool {
			status, limits := s.try("GET /v1/limits/effective?tenant="+id, "")
			counter = limits.Get("limits.0.used").Float()
			return status == http.StatusOK
		})
		if least := admitted[tenant].Load(); counter*4 < float64(least) || counter*4 > float64(least+unknown[tenant].Load()) {
			t.Errorf("the counter of %s is %v after %d quarters and %d that were cut short", id, counter, least, unknown[tenant].Load())
		}
		s.await("GET /v1/usage?tenant="+id, "[valid,over,limited]", fmt.Sprintf("[50,%v,0]", counter-50))
	}
}

func TestLedgerRestoresOnceWithEightReplicas(t *testing.T) {
	t.Parallel()
	s := newLedgerSite(t, ledgerUnits, testenv.PostgresURL(t))
	secret := s.newKey("a")
	replicas := []ledgerCaller{dialLedgerCaller(t, s.ledger)}
	for range 7 {
		replicas = append(replicas, dialLedgerCaller(t, s.startLedger()))
	}
	for _, replica := range replicas {
		replica.awaitKey(t, secret)
	}
	spend := func(c ledgerCaller, cost float64) {
		if allowed, err := c.spend(cost, "access_key", secret); !allowed {
			t.Errorf("a cost of %v was not admitted: %v", cost, err)
		}
	}
	spend(replicas[0], 40)
	s.await("GET /v1/usage?tenant=a", "valid", "40")

	s.redis.Do("FLUSHALL")
	var spenders sync.WaitGroup
	for _, replica := range replicas {
		spenders.Go(func() { spend(replica, 1) })
	}
	spenders.Wait()
	s.await("GET /v1/usage?tenant=a", "valid", "48")
	s.await("GET /v1/limits/effective?tenant=a", "limits.0.used", "48")

	// A sidecar that starts now gets the accounts too, and later rounds add nothing.
	late := dialLedgerCaller(t, s.startSidecar())
	late.awaitKey(t, secret)
	spend(late, 1)
	s.await("GET /v1/usage?tenant=a", "valid", "49")
	s.await("GET /v1/limits/effective?tenant=a", "limits.0.used", "49")
}
