package ledger_test

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/tidwall/gjson"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
	"github.com/quotaweir/quotaweir/ledger"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/ratelimit"
	"github.com/quotaweir/quotaweir/server"
	"github.com/quotaweir/quotaweir/store"
	"github.com/quotaweir/quotaweir/store/memory"
	"github.com/quotaweir/quotaweir/store/redis"
)

const rigAdmin = "the-admin-token"

// rigPolicy has a free quota of 20 and a hard limit of 40.
const rigPolicy = `
domain: api
access_keys: {header: x-access-key}
prices: {large: {input: 10, output: 30}, small: {input: 1, output: 2}}
plans:
  - {name: free, max_keys: 2, values: {free_units: 20, hard_units: 40}}
  - {name: pro, values: {free_units: 1000, hard_units: 2000}, features: [exports]}
limits:
  - {name: burst, key: [tenant], rate: 100000, per: second}
  - {name: units, key: [tenant], quota: plan.free_units, per: cycle, over: {action: warn, until: plan.hard_units}, record: true}
`

// rig is one replica on a simulated clock. Its jobs run only when a test steps them.
type rig struct {
	t testing.TB
	rigOptions
	engine *ratelimit.Engine
	ledger *ledger.Ledger
	server *server.Server
}

// rigOptions default to a fresh database, a memory store and rigPolicy.
type rigOptions struct {
	postgres, policy string
	off              bool
	store            store.Store
	clock            *rigClock
}

type rigClock struct{ now atomic.Pointer[time.Time] }

func newRigClock(at string) *rigClock {
	c := new(rigClock)
	c.set(at)
	return c
}

func (c *rigClock) Now() time.Time { return *c.now.Load() }

func (c *rigClock) add(d time.Duration) { c.now.Store(new(c.Now().Add(d))) }

func (c *rigClock) set(at string) {
	t, err := time.Parse(time.RFC3339, at)
	if err != nil {
		panic(err)
	}
	c.now.Store(&t)
}

func newRig(t testing.TB, o rigOptions) *rig {
	t.Helper()
	if o.postgres == "" && !o.off {
		o.postgres = testenv.PostgresURL(t)
	}
	o.clock = cmp.Or(o.clock, newRigClock("2026-03-10T12:30:00Z"))
	if o.store == nil {
		o.store = memory.New(memory.Options{Clock: o.clock.Now})
	}
	r := &rig{t: t, rigOptions: o}
	log := slog.New(slog.NewTextHandler(t.Output(), &slog.HandlerOptions{Level: slog.LevelWarn}))
	set, err := policy.Parse("policy.yaml", []byte(cmp.Or(o.policy, rigPolicy)))
	r.must(err)
	r.engine, err = ratelimit.New(set, o.store, ratelimit.Options{Clock: o.clock.Now, Logger: log})
	r.must(err)
	r.ledger, err = ledger.Open(t.Context(), ledger.Config{
		Postgres: o.postgres, Engine: r.engine, Store: o.store, AdminToken: func() string { return rigAdmin }, Logger: log, Clock: o.clock.Now,
	})
	r.must(err)
	t.Cleanup(r.ledger.Close)
	r.server, err = server.New(server.Options{
		Engine: r.engine, Logger: log, Extensions: []server.Extension{{Register: r.ledger.Register, Routes: r.ledger.Routes}},
	})
	r.must(err)
	served := make(chan error)
	go func() { served <- r.server.Serve(t.Context()) }()
	t.Cleanup(func() {
		http.DefaultClient.CloseIdleConnections()
		if err := <-served; err != nil {
			t.Error(err)
		}
	})
	return r
}

// replica returns another rig on the same database, store and clock.
func (r *rig) replica() *rig { return newRig(r.t, r.rigOptions) }

func rigRedis(t testing.TB, url string) store.Store {
	t.Helper()
	st, err := redis.Open(redis.Options{URL: url, Timeout: 30 * time.Second, Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = st.Close() })
	return st
}

func (r *rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

// settle carries accounts to the engine, and usage to the database.
func (r *rig) settle() {
	r.t.Helper()
	ctx := r.t.Context()
	r.must(r.ledger.Step(ctx, "publish"))
	r.must(r.engine.Sync(ctx))
	// Rows may wait behind a batch that was sealed earlier.
	r.must(r.ledger.Step(ctx, "drain"))
	r.must(r.ledger.Step(ctx, "drain"))
}

// send calls a route such as "GET /v1/orgs". It is safe in any goroutine.
func (r *rig) send(token, route, body string) (status int, text string) {
	method, path, _ := strings.Cut(route, " ")
	request, err := http.NewRequestWithContext(r.t.Context(), method, "http://"+r.server.HTTPAddr()+path, strings.NewReader(body))
	if err != nil {
		return 0, err.Error()
	}
	if token != "" {
		request.Header.Set("Authorization", "Bearer "+token)
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return 0, err.Error()
	}
	defer response.Body.Close()
	data, _ := io.ReadAll(response.Body)
	return response.StatusCode, string(data)
}

func (r *rig) as(token, route, body string) gjson.Result {
	r.t.Helper()
	status, text := r.send(token, route, body)
	if status != http.StatusOK {
		r.t.Fatalf("%s %s: %d %s", route, body, status, text)
	}
	return gjson.Parse(text)
}

func (r *rig) admin(route, body string) gjson.Result {
	r.t.Helper()
	return r.as(rigAdmin, route, body)
}

// refused wants an error whose message starts as given.
func (r *rig) refused(token, route, body string, wantStatus int, wantMessage string) {
	r.t.Helper()
	if status, text := r.send(token, route, body); status != wantStatus || !strings.HasPrefix(gjson.Get(text, "message").Str, wantMessage) {
		r.t.Errorf("%s %.200s: %d %s, want %d %q", route, body, status, text, wantStatus, wantMessage)
	}
}

// has wants the JSON at a gjson path.
func (r *rig) has(got gjson.Result, path, want string) {
	r.t.Helper()
	if raw := got.Get(path).Raw; raw != want {
		r.t.Errorf("%s is %s, want %s, in %s", path, raw, want, got.Raw)
	}
}

// tenant creates a tenant with more fields and one key, and returns the secret.
func (r *rig) tenant(id, more string) string {
	r.t.Helper()
	r.admin("POST /v1/tenants", fmt.Sprintf(`{"id": %q %s}`, id, more))
	secret := r.admin("POST /v1/tenants/"+id+"/keys", `{}`).Get("secret").Str
	r.settle()
	return secret
}

func (r *rig) token(tenant string, scopes ...string) string {
	r.t.Helper()
	return r.admin("POST /v1/tokens", fmt.Sprintf(`{"tenant": %q, "scopes": ["%s"]}`, tenant, strings.Join(scopes, `", "`))).Get("secret").Str
}

// check spends an amount of a meter, such as "cost=5", with attributes such as "tenant=a".
func (r *rig) check(spend string, attributes ...string) *ratelimit.Decision {
	r.t.Helper()
	meter, text, _ := strings.Cut(spend, "=")
	a, err := amount.Parse(text)
	r.must(err)
	request := &ratelimit.Request{Usage: ratelimit.Usage{"cost": 0}}
	request.Usage[meter] = a
	for _, pair := range attributes {
		name, value, _ := strings.Cut(pair, "=")
		request.Attributes = append(request.Attributes, policy.Attribute{Name: name, Value: value})
	}
	d, err := r.engine.Check(r.t.Context(), request)
	r.must(err)
	return d
}

// decides wants a verdict with its action or reason, such as "allow none" or "deny forbidden".
func (r *rig) decides(want, spend string, attributes ...string) {
	r.t.Helper()
	d := r.check(spend, attributes...)
	got := d.Verdict.String() + " " + d.Action.String()
	if d.Verdict == ratelimit.Deny {
		got = "deny " + string(d.Reason)
	}
	if got != want {
		r.t.Errorf("%s %q: %s (%s%s), want %s", spend, attributes, got, d.LimitName, d.Detail, want)
	}
}

// totals wants valid, over and limited, as "[20,1,0]".
func (r *rig) totals(query, want string) {
	r.t.Helper()
	r.has(r.admin("GET /v1/usage?"+query, ""), "[valid,over,limited]", want)
}

// counted wants what the store's counter of a limit holds.
func (r *rig) counted(tenant, limit, want string) {
	r.t.Helper()
	r.has(r.admin("GET /v1/limits/effective?tenant="+tenant, ""), fmt.Sprintf(`limits.#(name==%q).used`, limit), want)
}

// column runs a query in a system transaction, and returns its one column of text.
func (r *rig) column(sql string, args ...any) (values []string) {
	r.t.Helper()
	ctx := context.Background()
	r.must(r.ledger.Core().DB.System(ctx, func(tx pgx.Tx) (err error) {
		rows, _ := tx.Query(ctx, sql, args...)
		values, err = pgx.CollectRows(rows, pgx.RowTo[string])
		return err
	}))
	return values
}

// dump returns, as text, each row of each table that has the text in it.
func (r *rig) dump(text string) string {
	r.t.Helper()
	var rows []string
	for _, table := range r.column(`SELECT tablename::text FROM pg_tables WHERE schemaname = 'quotaweir' ORDER BY 1`) {
		rows = append(rows, r.column(fmt.Sprintf(`SELECT '%s' || t::text FROM %[1]s t WHERE strpos(t::text, $1) > 0 ORDER BY 1`, table), text)...)
	}
	return strings.Join(rows, "\n")
}
