package ledger_test

import (
	"crypto/sha256"
	"flag"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

var writeFixture = flag.Bool("write-fixture", false, "write testdata/schema1.sql again; never after a release")

const fixturePath = "testdata/schema1.sql"

// A database from the first release must keep its meaning: its keys, tokens, limits, usage and counters.
func TestOpensADatabaseOfSchemaVersion1(t *testing.T) {
	t.Parallel()
	schema := testenv.Read(t, "ledger/internal/db/migrations/0001_accounts.sql")
	heading := fmt.Sprintf("-- Rows that a ledger wrote under 0001_accounts.sql, whose SHA-256 is\n-- %x\n", sha256.Sum256([]byte(schema)))
	if *writeFixture {
		saveFixture(t, heading)
	}
	rows, err := os.ReadFile(fixturePath)
	if err != nil || !strings.HasPrefix(string(rows), heading) {
		t.Fatalf("a released migration must not change: add another (%v)", err)
	}
	url := testenv.SharedPostgres(t).OwnedDatabase(t)
	testenv.ExecSQL(t, url, `CREATE SCHEMA quotaweir; SET search_path = quotaweir; SET quotaweir.system = 'on';
		CREATE TABLE migrations (version integer PRIMARY KEY, applied_at timestamptz NOT NULL DEFAULT now());
		INSERT INTO migrations VALUES (1);`+schema+string(rows))

	r := newRig(t, rigOptions{postgres: url})
	r.settle()
	r.has(r.as("qwt_fixture", "GET /v1/usage", ""), "[tenant,from,valid,over,limited]", `["shop","2026-02-27T23:00:00Z",30,7,5]`)
	r.has(r.as("qwt_fixture", "GET /v1/limits/effective", ""), "limits.#.[name,limit,used]",
		`[["burst",100000,0],["units",30,37],["quota:gpu_seconds",10,2.5],["budget:ci",4,0],["max_keys",2,1]]`)
	r.decides("deny forbidden", "cost=1", "access_key=qwk_fixture", "origin=https://example.org")
	r.decides("deny over_limit", "cost=4", "access_key=qwk_fixture")
	r.decides("allow warn", "cost=3", "access_key=qwk_fixture")
}

func saveFixture(t *testing.T, text string) {
	r := newRig(t, rigOptions{})
	r.admin("POST /v1/orgs", `{"id": "acme", "name": "Acme"}`)
	r.admin("POST /v1/tenants", `{"id": "shop", "org": "acme", "timezone": "Europe/Paris", "cycle_anchor": "2026-01-31", "values": {"free_units": 30}}`)
	key := "access_key=" + r.admin("POST /v1/tenants/shop/keys", `{"origins": ["https://*.example.com"]}`).Get("secret").Str
	r.token("shop", "read")
	r.admin("POST /v1/quota", `{"tenant": "shop", "name": "gpu_seconds", "period": "rolling_30d", "hard_limit": 10, "soft_threshold": 0.8}`)
	r.admin("POST /v1/budget", `{"tenant": "shop", "name": "ci", "scope": "ci", "period": "weekly", "limit_units": 4, "action": "throttle", "rate": 6}`)
	r.settle()
	for _, spend := range []string{"gpu_seconds=2.5", "cost=37", "cost=5"} {
		r.check(spend, key)
	}
	r.settle()
	r.column(`UPDATE access_keys SET hash = sha256('qwk_fixture'), hint = 'ture' RETURNING id`)
	r.column(`UPDATE tokens SET hash = sha256('qwt_fixture'), hint = 'ture' RETURNING id`)
	for _, table := range []string{"orgs", "tenants", "access_keys", "tokens", "quotas", "budgets", "usage", "denials", "counters"} {
		for _, row := range r.column(`SELECT quote_literal(t::text) FROM ` + table + ` t ORDER BY 1`) {
			text += fmt.Sprintf("INSERT INTO %s SELECT (%s::%[1]s).*;\n", table, row)
		}
	}
	r.must(os.WriteFile(fixturePath, []byte(text), 0o600))
}
