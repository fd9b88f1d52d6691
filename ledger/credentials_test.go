package ledger_test

import (
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

func TestKeyLifecycle(t *testing.T) {
	t.Parallel()
	r := newRig(t, rigOptions{})
	first := r.tenant("a", `, "plan": "pro"`)
	created := r.admin("POST /v1/tenants/a/keys", `{"name": "web", "origins": ["HTTPS://*.example.com/"], "services": ["search"], "expires_at": "2026-03-20T00:00:00Z"}`)
	path, secret := "/v1/tenants/a/keys/"+created.Get("id").Str, created.Get("secret").Str
	works := func(want, secret string, more ...string) {
		t.Helper()
		r.settle()
		r.decides(want, "cost=1", append(more, "access_key="+secret)...)
	}
	works("allow none", secret, "origin=https://app.example.com", "service=search")
	works("allow none", secret, "service=search")
	works("deny forbidden", secret, "origin=https://example.org", "service=search")
	works("deny forbidden", secret, "service=mail")
	r.has(r.admin("GET /v1/tenants/a/keys", ""), "keys.#.[name,secret,is_default]", `[["","",true],["web","",false]]`)
	if rows := r.dump(secret[4:]); rows != "" {
		t.Errorf("the secret is stored: %s", rows)
	}

	r.has(r.admin("PATCH "+path, `{"services": [], "require_origin": true}`), "[name,origins]", `["web",["https://*.example.com"]]`)
	works("deny forbidden", secret)
	r.admin("PATCH "+path, `{"require_origin": false}`)
	works("allow none", secret)

	rotated := r.admin("POST "+path+":rotate", `{"grace": "3600s"}`)
	r.has(rotated, "[id,grace_ends_at]", `["`+created.Get("id").Str+`","2026-03-10T13:30:00Z"]`)
	second := rotated.Get("secret").Str
	r.clock.add(time.Hour - time.Second)
	works("allow none", secret)
	works("allow none", second)
	r.clock.add(time.Second)
	works("deny unauthenticated", secret)

	third := r.admin("POST "+path+":rotate", `{"grace": "3600s"}`).Get("secret").Str
	fourth := r.admin("POST "+path+":rotate", `{"grace": "3600s"}`).Get("secret").Str
	works("deny unauthenticated", second)
	works("allow none", third)

	r.admin("POST "+path+":setDefault", "")
	r.has(r.admin("GET /v1/tenants/a/keys", ""), "keys.#.is_default", `[false,true]`)
	r.admin("POST "+path+":disable", "")
	r.has(r.admin("GET /v1/tenants/a/keys", ""), "keys.#.is_default", `[true,false]`)
	works("deny unauthenticated", third)
	works("deny unauthenticated", fourth)
	r.refused(rigAdmin, "POST "+path+":rotate", "", http.StatusBadRequest, "id: the key is disabled")

	r.admin("PATCH "+path, `{"disabled": false}`)
	works("deny unauthenticated", third)
	works("allow none", fourth)
	fifth := r.admin("POST "+path+":rotate", "").Get("secret").Str
	works("deny unauthenticated", fourth)

	r.clock.set("2026-03-20T00:00:00Z")
	works("deny unauthenticated", fifth)
	r.admin("PATCH "+path, `{"expires_at": null}`)
	works("allow none", fifth)
	works("allow none", first)
}

func TestMaxKeysHoldsUnderARace(t *testing.T) {
	t.Parallel()
	r := newRig(t, rigOptions{})
	replicas := []*rig{r, r.replica()}
	r.tenant("a", "")
	spare := "/v1/tenants/a/keys/" + r.admin("GET /v1/tenants/a/keys", "").Get("keys.0.id").Str
	r.admin("POST "+spare+":disable", "")

	var created atomic.Int32
	var racers sync.WaitGroup
	for i := range 24 {
		racers.Go(func() {
			switch status, text := replicas[i%2].send(rigAdmin, "POST /v1/tenants/a/keys", `{}`); status {
			case http.StatusOK:
				created.Add(1)
			case http.StatusBadRequest:
			default:
				t.Errorf("%d %s", status, text)
			}
		})
	}
	racers.Wait()
	if created.Load() != 2 {
		t.Errorf("%d keys were created, want 2", created.Load())
	}
	r.refused(rigAdmin, "POST /v1/tenants/a/keys", `{}`, http.StatusBadRequest, "max_keys: the plan free allows 2")
	r.refused(rigAdmin, "PATCH "+spare, `{"disabled": false}`, http.StatusBadRequest, "max_keys: ")
	r.admin("PATCH /v1/tenants/a", `{"plan": "pro"}`)
	r.admin("PATCH "+spare, `{"disabled": false}`)
}

func TestTokenLifecycle(t *testing.T) {
	t.Parallel()
	r := newRig(t, rigOptions{})
	key := r.tenant("a", "")
	owner := r.token("a", "admin")
	created := r.as(owner, "POST /v1/tokens", `{"scopes": ["read", "read"], "expires_at": "2026-03-11T00:00:00Z"}`)
	path, secret := "/v1/tokens/"+created.Get("id").Str, created.Get("secret").Str
	r.has(r.as(secret, "GET /v1/usage", ""), "tenant", `"a"`)
	r.has(r.as(owner, "GET /v1/tokens", ""), "tokens.#.[scopes,secret]", `[[["admin"],""],[["read"],""]]`)
	if rows := r.dump(secret[4:]); rows != "" {
		t.Errorf("the secret is stored: %s", rows)
	}

	r.as(secret, "GET /v1/tenants/a/keys", "")
	r.as(owner, "GET /v1/tenants/a/keys", "")
	r.refused(secret, "POST /v1/tenants/a/keys", `{}`, http.StatusForbidden, "the token lacks the scope admin")
	r.refused(secret, "POST /v1/budget", `{}`, http.StatusForbidden, "the token lacks the scope write")
	r.refused(owner, "GET /v1/usage", "", http.StatusForbidden, "the token lacks the scope read")
	for _, wrong := range []string{"", key, secret + "x", rigAdmin + "x"} {
		r.refused(wrong, "GET /v1/whoami", "", http.StatusUnauthorized, "")
	}

	second := r.as(owner, "POST "+path+":rotate", `{"grace": "60s"}`).Get("secret").Str
	r.as(secret, "GET /v1/whoami", "")
	r.clock.add(time.Minute)
	r.refused(secret, "GET /v1/whoami", "", http.StatusUnauthorized, "the token is unknown")
	r.as(second, "GET /v1/whoami", "")
	r.clock.set("2026-03-11T00:00:00Z")
	r.refused(second, "GET /v1/whoami", "", http.StatusUnauthorized, "the token is unknown")

	self := "/v1/tokens/" + r.as(owner, "GET /v1/whoami", "").Get("token_id").Str
	r.has(r.admin("POST "+self+":revoke", ""), "revoked", "true")
	r.refused(owner, "GET /v1/whoami", "", http.StatusUnauthorized, "the token is unknown")
	r.refused(rigAdmin, "POST "+self+":rotate", "", http.StatusBadRequest, "id: the token is revoked")
}
