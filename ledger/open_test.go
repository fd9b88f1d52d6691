package ledger_test

import (
	"context"
	"log/slog"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
	"github.com/quotaweir/quotaweir/ledger"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/ratelimit"
	"github.com/quotaweir/quotaweir/store/memory"
)

func openLedger(t *testing.T, url, policyText, domain string) error {
	set, err := policy.Parse("policy.yaml", []byte(policyText))
	if err != nil {
		return err
	}
	st := memory.New(memory.Options{})
	engine, err := ratelimit.New(set, st, ratelimit.Options{})
	if err != nil {
		return err
	}
	l, err := ledger.Open(t.Context(), ledger.Config{Postgres: url, Engine: engine, Store: st, Domain: domain, Logger: slog.New(slog.DiscardHandler)})
	if err == nil {
		l.Close()
	}
	return err
}

func TestReplicasMigrateAtOnce(t *testing.T) {
	t.Parallel()
	url := testenv.PostgresURL(t)
	var replicas sync.WaitGroup
	for range 6 {
		replicas.Go(func() {
			if err := openLedger(t, url, rigPolicy, ""); err != nil {
				t.Error(err)
			}
		})
	}
	replicas.Wait()
	newRig(t, rigOptions{postgres: url}).tenant("a", "")
}

func TestOpenNamesWhatIsWrong(t *testing.T) {
	t.Parallel()
	cluster := testenv.SharedPostgres(t)
	url, newer := cluster.Database(t), cluster.Database(t)
	if err := openLedger(t, newer, rigPolicy, ""); err != nil {
		t.Fatal(err)
	}
	testenv.ExecSQL(t, newer, `INSERT INTO quotaweir.migrations VALUES (9999)`)
	if err := openLedger(t, url, rigPolicy, ""); err != nil {
		t.Fatal(err)
	}
	testenv.ExecSQL(t, url, `INSERT INTO quotaweir.additions VALUES (9999)`) // which no ledger has to know
	const plain = "\n---\ndomain: other\nlimits: [{name: l, quota: 1, per: day}]\n"
	const ambiguous = rigPolicy + plain + "access_keys: {header: x-key}\n"
	for _, c := range []struct{ url, policy, domain, want string }{
		{url, rigPolicy + plain, "", ""},
		{url, ambiguous, "api", ""},
		{url, ambiguous, "", "set --ledger-domain to one of api, other"},
		{url, rigPolicy, "typo", `--ledger-domain: the policy has no domain "typo"`},
		{"postgres://user:pass/word@127.0.0.1/db", rigPolicy, "", "the PostgreSQL URL is not valid"},
		{cluster.URL("postgres", "absent"), rigPolicy, "", `database "absent" does not exist`},
		{newer, rigPolicy, "", "the database has schema version 9999"},
	} {
		if err := openLedger(t, c.url, c.policy, c.domain); (err == nil) != (c.want == "") || err != nil && !strings.Contains(err.Error(), c.want) {
			t.Errorf("got %v, want %q", err, c.want)
		}
	}
}

func TestEventsMayNotOutliveTheirCounters(t *testing.T) {
	t.Parallel()
	set, err := policy.Parse("policy.yaml", []byte(rigPolicy))
	if err != nil {
		t.Fatal(err)
	}
	st := memory.New(memory.Options{})
	engine, err := ratelimit.New(set, st, ratelimit.Options{})
	if err != nil {
		t.Fatal(err)
	}
	_, err = ledger.Open(t.Context(), ledger.Config{Postgres: testenv.PostgresURL(t), Engine: engine, Store: st, Retention: ledger.Retention{EventDays: 35}})
	if err == nil || !strings.Contains(err.Error(), "from 1 to 34 days") {
		t.Errorf("got %v, want the bound", err)
	}
}

func TestLedgerWaitsForPostgres(t *testing.T) {
	t.Parallel()
	postgres := testenv.StartPostgres(t)
	url := postgres.Database(t)
	postgres.Stop(t)
	r := newRig(t, rigOptions{postgres: url})
	r.refused(rigAdmin, "GET /v1/tenants", "", http.StatusServiceUnavailable, "PostgreSQL does not answer")
	r.refused("qwt_ANY", "GET /v1/tenants", "", http.StatusServiceUnavailable, "PostgreSQL does not answer")
	r.decides("allow none", "cost=3", "tenant=a")

	var running sync.WaitGroup
	ctx, stop := context.WithCancel(t.Context())
	defer running.Wait()
	defer stop()
	r.clock.add(time.Minute)
	running.Go(func() { r.ledger.Run(ctx) })
	if lag := r.ledger.Lag(); lag != time.Minute {
		t.Errorf("the lag is %v, want a minute", lag)
	}

	postgres.Start(t)
	testenv.Eventually(t, "the ledger to catch up", func() bool {
		_, usage := r.send(rigAdmin, "GET /v1/usage?tenant=a", "")
		return r.ledger.Lag() == 0 && strings.Contains(usage, `"valid":3,`)
	})
}

func TestMemoryStoreKeepsUsageAcrossARestart(t *testing.T) {
	t.Parallel()
	r := newRig(t, rigOptions{})
	key := "access_key=" + r.tenant("a", "")
	r.decides("allow warn", "cost=39", key)
	stopped, stop := context.WithCancel(t.Context())
	stop()
	r.ledger.Run(stopped)

	r = newRig(t, rigOptions{postgres: r.postgres})
	r.decides("deny over_limit", "cost=2", key)
	r.decides("allow warn", "cost=1", key)
}
