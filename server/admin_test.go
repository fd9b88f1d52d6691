package server_test

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/server"
)

const (
	setSize, listSizes, clearSize = "POST /v1/admin/sizes", "GET /v1/admin/sizes", "POST /v1/admin/sizes:clear"
	resetCounter, meterLimit      = "POST /v1/admin/counters:reset", "POST /v1/meter/quota/limit"
)

func startAdmin(t *testing.T, s setup) (r *rig, admin func(route, body string) response) {
	t.Helper()
	s.options.AdminToken = token("root")
	r = start(t, s)
	return r, func(route, body string) response {
		t.Helper()
		return r.do(route, body, "Authorization", "Bearer root")
	}
}

func TestCustomSizes(t *testing.T) {
	r, admin := startAdmin(t, setup{})
	const ann = `{"attributes": {"user": "ann"}}`
	r.do(check, `{"attributes": {"user": "ann"}, "cost": 10}`).has()
	admin(setSize, `{"key": {"user": "ann"}, "limit": 12.5}`).has("custom_size", `{"domain":"shop","name":"hourly","key":{"user":"ann"},"limit":12.5}`)
	r.do(check, ann).has("decision", `"DECISION_ALLOW"`, "limits.0.remaining", "1.5", "limits.0.custom", "true")
	r.do(quotaStatus, `{"attributes": {"user": "bob"}}`).has("limits.0.limit", "10")

	admin(resetCounter, `{"key": {"user": "ann"}}`).has()
	r.do(quotaStatus, ann).has("limits.0.used", "0", "limits.0.limit", "12.5")
	admin(clearSize, `{"domain": "shop", "name": "hourly", "key": {"user": "ann"}}`).has()
	r.do(quotaStatus, ann).has("limits.0.limit", "10", "limits.0.custom", "false")
	admin(listSizes, "").has("custom_sizes", "[]")

	admin(setSize, `{"key": {"user": 7}, "limit": 0}`).has()
	r.do(check, `{"attributes": {"user": "7"}}`).has("decision", `"DECISION_DENY"`)
}

func TestCustomSizesArePaged(t *testing.T) {
	_, admin := startAdmin(t, setup{})
	for i := range 4 {
		admin(setSize, fmt.Sprintf(`{"key": {"user": "u%d"}, "limit": %d}`, i, i)).has()
	}
	admin(setSize, `{"key": {"lab": "x"}, "limit": 9}`).has()
	next := admin(listSizes+"?name=hourly&page_size=2", "").has("custom_sizes.#.limit", "[0,1]").Get("next_page_token").Str
	admin(listSizes+"?name=hourly&page_size=2&page_token="+next, "").has("custom_sizes.#.limit", "[2,3]", "next_page_token", `""`)
	admin(listSizes, "").has("custom_sizes.#", "5")
}

func TestPrivateKeysStayHashed(t *testing.T) {
	r, admin := startAdmin(t, setup{})
	for cost, email := range map[int]string{1: "ann@example.com", 3: "bob@example.com", 2: "cy@example.com"} {
		r.do(check, fmt.Sprintf(`{"attributes": {"email": %q}, "cost": %d}`, email, cost)).has()
	}
	busiest := admin("GET /v1/admin/busiest?name=mail&count=2", "").has("keys.#.status.used", "[3,2]", "keys.0.first_seen", now.Format(`"`+time.RFC3339+`"`))
	admin(resetCounter, `{"key": `+busiest.Get("keys.0.key").Raw+`}`).has()
	r.do(quotaStatus, `{"attributes": {"email": "bob@example.com"}}`).has("limits.0.used", "0")

	admin(setSize, `{"key": {"email": "ann@example.com"}, "limit": 9}`).has()
	listed := admin(listSizes, "").has("custom_sizes.#", "1")
	admin(clearSize, `{"key": {"email": "ann@example.com"}}`).has()
	if shown := busiest.body + listed.body + r.log.String(); strings.Contains(shown, "example.com") {
		t.Errorf("a private value is in:\n%s", shown)
	}
	for hash, want := range map[string]int{busiest.Get("keys.0.key.email").Str: 1, listed.Get("custom_sizes.0.key.email").Str: 2} {
		if got := strings.Count(r.log.String(), hash); got != want {
			t.Errorf("the log has %q, as it is listed, %d times, want %d", hash, got, want)
		}
	}
	for _, change := range []string{"reset a counter", "set a custom size", "cleared a custom size"} {
		if !strings.Contains(r.log.String(), change) {
			t.Errorf("the log lacks %q", change)
		}
	}
}

func TestMeterRoutes(t *testing.T) {
	r, admin := startAdmin(t, setup{})
	r.do(check, `{"attributes": {"user": "a b&c"}, "cost": 3}`).has()
	hour := now.Truncate(time.Hour).Unix()
	r.do("GET /v1/meter/quota?user=a+b%26c", "").has("user", `"a b&c"`, "limit", "10", "used", "3", "remaining", "7",
		"window_start", strconv.FormatInt(hour, 10), "reset_at", strconv.FormatInt(hour+3600, 10))
	admin(meterLimit, `{"user": "a b&c", "limit": 5e4}`).has("user", `"a b&c"`, "limit", "50000", "name", `"hourly"`)
	r.do("GET /v1/meter/quota?user=a+b%26c&used=x", "").has("limit", "50000", "used", "3")
	r.do("GET /v1/meter/quota?user=a+b%26c&lab=x&name=gpu&domain=shop", "").has("limit", "0.3")

	// More digits than a float64 holds.
	admin(meterLimit, `{"user": 42, "limit": 8999999999999.000001}`).has()
	r.do("GET /v1/meter/quota?user=42", "").has("limit", "8999999999999.000001")
}

func TestMeterRoutesFindTheDomain(t *testing.T) {
	r, admin := startAdmin(t, setup{policies: `
{domain: a, hosts: [a], limits: [{name: l, key: [agent], quota: 1, per: day}, {name: u, key: [user], quota: 1, per: day}]}
---
{domain: b, hosts: [b], limits: [{name: all, quota: 9, per: day}, {name: u, key: [user], quota: 2, per: day}]}
`})
	admin(meterLimit, `{"agent": "x", "limit": 4}`).has("domain", `"a"`)
	r.do("GET /v1/meter/quota?agent=x", "").has("limit", "4")
	r.do("GET /v1/meter/quota?user=x", "").fails(400, "name one with `domain`")
	admin(meterLimit, `{"user": "x", "limit": 4}`).fails(400, "name the domain")
	r.do("GET /v1/meter/quota?user=x&domain=b&name=u", "").has("limit", "2")
}

func TestBadAdministrationChangesNothing(t *testing.T) {
	_, admin := startAdmin(t, setup{})
	for _, c := range []struct {
		route, body string
		status      int
		cause       string
	}{
		{setSize, `{"key": {"user": "ann"}}`, 400, "limit is required"},
		{setSize, `{"key": {"user": "ann"}, "limit": "NaN"}`, 400, "NaN"},
		{setSize, `{"key": {"usr": "ann"}, "limit": 1}`, 400, "keyed by"},
		{setSize, `{"name": "daily", "key": {"user": "ann"}, "limit": 1}`, 404, `unknown limit "daily"`},
		{resetCounter, `{"domain": "x", "key": {"user": "ann"}}`, 404, "unknown domain"},
		{listSizes + "?page_token=-1", ``, 400, "page_token"},
		{listSizes + "?page_size=10001", ``, 400, "at most 10000"},
		{"GET /v1/admin/busiest?name=hourly&count=1001", ``, 400, "at most 1000"},
		{meterLimit, ``, 400, "must be a JSON object"},
		{meterLimit, `{"user": "ann"}`, 400, "limit is required"},
		{meterLimit, `{"user": "ann", "limit": -5}`, 400, "negative"},
		{meterLimit, `{"user": "ann", "limit": "NaN"}`, 400, "NaN"},
		{meterLimit, `{"user": "ann", "limit": "lots"}`, 400, "not a number"},
		{meterLimit, `{"user": "ann", "limit": 1e13}`, 400, "9000000000000"},
		{meterLimit, `{"user": ["ann"], "limit": 1}`, 400, `"user" must be text`},
		{meterLimit, `{"user": "ann", "user": "bob", "limit": 1}`, 400, "twice"},
		{"GET /v1/meter/quota/limit", ``, 405, "does not take GET"},
		{"GET /v1/meter/quota", ``, 404, "no limit applies"},
		{"GET /v1/meter/quota?user=a&name=gpu", ``, 404, `no limit named "gpu"`},
		{"GET /v1/meter/quota?user=a&domain=x", ``, 404, "unknown domain"},
		{"GET /v1/meter/quota?user=a&user=b", ``, 400, "2 times"},
		{"GET /v1/meter/quota?user=%zz", ``, 400, "malformed"},
	} {
		admin(c.route, c.body).fails(c.status, c.cause)
	}
	admin(listSizes, "").has("custom_sizes", "[]")
}

func TestOverview(t *testing.T) {
	r, admin := startAdmin(t, setup{options: server.Options{Info: server.Info{
		Version: "v9", Store: "redis", PingStore: func(context.Context) error { return errors.New("refused") },
	}}})
	for range 3 {
		r.do(check, `{"attributes": {"crawler": "c"}}`).has()
	}
	r.do(check, `{"attributes": {"user": "ann"}, "cost": 11}`).has()
	const counts = `{"allowed":"1","delayed":"2","denied":"1","degraded":"0"}`
	got := admin("GET /v1/admin/overview", "").has("version", `"v9"`, "ledger", "false", "reload_error", `""`,
		"store", `{"kind":"redis","healthy":false,"error":"refused"}`, "decisions", counts, "domains.0.decisions", counts,
		"domains.0.limits.0", `{"name":"hourly","shape":"quota","meter":"cost","key":["user"],"period":"3600s","shadow":false,"record":false}`)
	if source := got.Get("domains.0.source").Str; strings.TrimSpace(source) != strings.TrimSpace(shop) {
		t.Errorf("the source is %q", source)
	}
}
