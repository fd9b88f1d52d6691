package ledger_test

import (
	"encoding/base64"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

func TestATenantsOwnTokenMakesAThousandOfEach(t *testing.T) {
	t.Parallel()
	const big = "  - {name: big, max_keys: 1001, values: {free_units: 1, hard_units: 2}}\n"
	r := newRig(t, rigOptions{policy: strings.Replace(rigPolicy, "plans:\n", "plans:\n"+big, 1)})
	r.admin("POST /v1/tenants", `{"id": "a", "plan": "pro"}`)
	own, public := r.token("a", "admin"), base64.StdEncoding.EncodeToString(make([]byte, 32))
	var serial atomic.Int64
	for _, kind := range []struct{ table, path, body, end, id, columns, values string }{
		{
			"access_keys", "/v1/tenants/a/keys", `{"name": "%d"}`, "disable", "id",
			"name, hash, hint, origins, require_origin, services", "'', sha256(n::text::bytea), '', '{}', false, '{}'",
		},
		{
			"tokens", "/v1/tokens", `{"tenant": "a", "name": "%d", "scopes": ["read"]}`, "revoke", "id",
			"name, hash, hint, scopes", "'', sha256(n::text::bytea), '', '{read}'",
		},
		{
			"signing_keys", "/v1/tenants/a/signing-keys", `{"key_id": "k%d", "public_key": "` + public + `"}`, "revoke", "key_id",
			"public_key", "sha256('')",
		},
	} {
		create, body := "POST "+kind.path, func() string { return fmt.Sprintf(kind.body, serial.Add(1)) }
		r.column(`INSERT INTO `+kind.table+` (tenant, id, created_at, `+kind.columns+`) SELECT 'a', 'bulk' || n, $1, `+kind.values+`
			FROM generate_series(1, 997 - (SELECT count(*) FROM `+kind.table+`)) AS n RETURNING id`, r.clock.Now())
		last := r.as(own, create, body()).Get(kind.id).Str
		var racers sync.WaitGroup
		for range 8 {
			racers.Go(func() { r.send(own, create, body()) })
		}
		if racers.Wait(); r.column(`SELECT count(*)::text FROM ` + kind.table)[0] != "1000" {
			t.Errorf("%s: a race got past 1,000, or stopped short", kind.table)
		}
		r.refused(own, create, body(), http.StatusBadRequest, "tenant: its own token may make at most 1000")

		r.as(own, create+"/"+last+":"+kind.end, "{}")
		r.as(own, create, body())
		if kind.table == "access_keys" {
			r.refused(own, "PATCH "+kind.path+"/"+last, `{"disabled": false}`, http.StatusBadRequest, "tenant: its own token")
			r.admin("PATCH /v1/tenants/a", `{"plan": "big"}`)
			r.as(own, create, body())
			r.refused(own, create, body(), http.StatusBadRequest, "max_keys")
			r.admin("PATCH /v1/tenants/a", `{"plan": "pro"}`)
		}
		for range 5 {
			r.admin(create, body())
		}

		r.column(`UPDATE access_keys SET is_default = false RETURNING id`)
		r.column(`UPDATE ` + kind.table + ` SET ` + kind.end + `d = true` +
			` WHERE id <> (SELECT id FROM tokens WHERE 'admin' = ANY(scopes)) RETURNING id`)
		r.refused(own, create, body(), http.StatusBadRequest, "tenant: it has made and ended")
		r.clock.add(31 * 24 * time.Hour)
		r.as(own, create, body())
	}
}
