//go:build upgrade

package upgrade

import (
	"bytes"
	"crypto/ed25519"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/tidwall/gjson"

	"github.com/quotaweir/quotaweir/internal/testbed/launch"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

const booksPolicy = `
domain: api
limits:
  - {name: cpu, key: [tenant], meter: cpu_seconds, quota: 2000, per: cycle, over: {action: warn}, record: true}
`

// books is one tenant on replicas of both releases, with one Redis and one database.
type books struct {
	*testing.T
	redis            *testenv.Redis
	postgres, policy string
	key              ed25519.PrivateKey
}

type fields = map[string]any

func (b *books) must(err error) {
	b.Helper()
	if err != nil {
		b.Fatal(err)
	}
}

func (b *books) serve(binary func() (string, error), more ...string) *launch.Quotaweir {
	b.Helper()
	path, err := binary()
	b.must(err)
	q, err := launch.StartBinary(path, []string{"QUOTAWEIR_ADMIN_TOKEN=admin"},
		append([]string{"--policy", b.policy, "--redis", b.redis.URL(), "--store-timeout", "10s"}, more...)...)
	b.must(err)
	b.Cleanup(func() { _ = q.Stop() })
	return q
}

// call is safe in any goroutine.
func (b *books) call(q *launch.Quotaweir, route string, body fields) gjson.Result {
	b.Helper()
	method, path, _ := strings.Cut(route, " ")
	var text []byte
	if body != nil {
		text, _ = json.Marshal(body)
	}
	request, _ := http.NewRequestWithContext(b.Context(), method, q.URL+path, bytes.NewReader(text))
	request.Header.Set("Authorization", "Bearer admin")
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		b.Errorf("%s: %v", route, err)
		return gjson.Result{}
	}
	defer response.Body.Close()
	if text, _ = io.ReadAll(response.Body); response.StatusCode/100 != 2 {
		b.Errorf("%s: %d %s", route, response.StatusCode, text)
	}
	return gjson.ParseBytes(text)
}

func (b *books) await(q *launch.Quotaweir, route, path, want string) {
	b.Helper()
	got := ""
	defer func() {
		if got != want {
			b.Logf("it was last %s", got)
		}
	}()
	testenv.Eventually(b, route+" to have "+want, func() bool {
		got = b.call(q, route, nil).Get(path).Raw
		return got == want
	})
}

func (b *books) request(q *launch.Quotaweir, cpu int) {
	b.Helper()
	b.call(q, "POST /v1/check", fields{"attributes": fields{"tenant": "acme", "model": "large"}, "usage": fields{"cpu_seconds": cpu}})
}

func (b *books) event(q *launch.Quotaweir, job string, at time.Time, cpu int) {
	b.Helper()
	e := fields{
		"schema": "kaching.v1.usage", "deployment_id": "acme", "metrics": fields{"cpu_seconds": cpu},
		"agent": fields{"agent_id": "a", "agent_type": "t"}, "node": fields{"node_id": "n", "hostname": "h"},
		"job": fields{"job_id": job, "correlation_id": job, "ucxl_addr": "ucxl://a", "started_at": at.UTC(), "status": "running"},
	}
	canonical, _ := json.Marshal(e) // sorted keys, ASCII and whole numbers
	e["sig"] = fields{"algo": "ed25519", "key_id": "k", "signature": ed25519.Sign(b.key, canonical)}
	b.call(q, "POST /v1/ingest/usage", e)
}

func (b *books) setAside() (rows int) {
	conn, err := pgx.Connect(b.Context(), b.postgres)
	b.must(err)
	defer conn.Close(b.Context())
	b.must(conn.QueryRow(b.Context(), `SELECT count(*) FROM quotaweir.unread_rows`).Scan(&rows))
	return rows
}

func TestTheBooksHoldThroughARollingUpgrade(t *testing.T) {
	b := &books{
		T: t, redis: testenv.StartRedis(t), postgres: testenv.PostgresURL(t), policy: testenv.Write(t, "policy.yaml", booksPolicy),
		key: ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)),
	}
	const usage, totals = "GET /v1/usage?tenant=acme", "[valid,over]"
	const limits, counter = "GET /v1/limits/effective?tenant=acme", "limits.0.used"
	now := time.Now().UTC()
	lastCycle := now.AddDate(0, 0, -15)

	oldLedger := b.serve(launch.Release, "--postgres", b.postgres)
	b.call(oldLedger, "POST /v1/tenants", fields{"id": "acme", "cycle_anchor": now.AddDate(0, 0, -10).Format(time.DateOnly)})
	b.call(oldLedger, "POST /v1/tenants/acme/signing-keys", fields{"key_id": "k", "public_key": b.key.Public()})
	b.event(oldLedger, "last cycle", lastCycle, 4000)
	b.event(oldLedger, "grows", now, 1000)
	b.event(oldLedger, "shrinks", now, 500)
	oldSidecar, newSidecar := b.serve(launch.Release), b.serve(launch.Binary)
	for _, sidecar := range []*launch.Quotaweir{oldSidecar, newSidecar} {
		testenv.Eventually(t, "a sidecar to know the tenant's cycle", func() bool {
			return b.call(sidecar, "POST /v1/status", fields{"attributes": fields{"tenant": "acme"}}).Get(counter).Int() == 1500
		})
	}
	b.request(oldSidecar, 100)
	b.await(oldLedger, usage, totals, "[1600,0]")

	// The old ledger cannot read a row that has a model, and the new one counts it.
	b.request(newSidecar, 10)
	testenv.Eventually(t, "the row to be set aside", func() bool { return b.setAside() == 1 })
	newLedger := b.serve(launch.Binary, "--postgres", b.postgres)
	b.await(newLedger, usage, totals, "[1610,0]")
	b.await(newLedger, usage+"&model=large", totals, "[10,0]")

	b.must(oldLedger.Stop())
	oldLedger = b.serve(launch.Release, "--postgres", b.postgres) // on the migrated database
	b.await(oldLedger, usage, totals, "[1610,0]")

	// A quota that is younger than the old ledger's events has nothing of theirs to give back.
	young := fields{"tenant": "acme", "name": "young", "meter": "cpu_seconds", "period": "rolling_30d", "hard_limit": 1e6}
	b.call(newLedger, "POST /v1/quota", young)
	b.event(newLedger, "fresh", now, 600)
	b.event(newLedger, "shrinks", now.Add(time.Second), 200)
	b.event(newLedger, "grows", now.Add(time.Second), 1100)
	b.await(newLedger, usage+"&limit_name=quota:young", totals, "[700,0]")
	b.await(newLedger, usage, totals, "[2000,10]")

	var callers sync.WaitGroup
	for _, each := range []func(i int){
		func(int) { b.request(oldSidecar, 1) },
		func(int) { b.request(newSidecar, 1) },
		func(i int) { b.event(newLedger, fmt.Sprint("new ", i), now, 1) },
		func(i int) {
			b.event(oldLedger, fmt.Sprint("both ", i), now, 5)
			if i%10 == 0 { // at once, so the first version may still be in the backlog
				b.event(newLedger, fmt.Sprint("both ", i), now.Add(time.Second), 1)
			}
		},
	} {
		callers.Go(func() {
			for i := range 50 {
				each(i)
			}
		})
	}
	callers.Wait()
	for _, ledger := range []*launch.Quotaweir{oldLedger, newLedger} {
		b.await(ledger, usage, totals, "[2000,390]")
		b.await(ledger, limits, counter, "2390")
	}
	b.redis.Do("FLUSHALL")
	b.await(oldLedger, limits, counter, "2390")

	b.must(oldLedger.Stop())
	closing := fields{"tenant": "acme", "date": lastCycle.Format(time.DateOnly)}
	closed := b.call(newLedger, "POST /v1/statements:close", closing).Raw
	b.event(newLedger, "last cycle", now, 0)
	b.await(newLedger, "GET /v1/statements?tenant=acme", "statements.#.lines.0.[valid,over,late]",
		`[["2000","2000","0"],["2000","390","-4000"]]`)
	if again := b.call(newLedger, "POST /v1/statements:close", closing).Raw; again != closed {
		t.Errorf("the statement was\n%s\nand is now\n%s", closed, again)
	}
}
