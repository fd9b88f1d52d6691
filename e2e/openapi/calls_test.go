package openapi_test

import (
	"crypto/ed25519"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"net/http"
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/internal/license"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

// tenant is also the id of its org, and the name of its quota, budget and signing key.
const tenant = "acme"

var signingKey = ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))

// furnish makes the calls that need more than a tenant, and leaves an item in each list.
func (c *client) furnish(licence string) {
	c.call("POST /v1/orgs", `{"id": "acme"}`)
	c.call("PATCH /v1/orgs/acme", `{"name": "Acme"}`)
	c.call("POST /v1/tenants", `{"id": "acme", "org": "acme", "values": {"seats": 7}}`)
	c.call("PATCH /v1/tenants/acme", `{"name": "Acme"}`)
	c.call("POST /v1/license/activate", fmt.Sprintf(`{"license": %q}`, licence))
	c.call("GET /v1/license?org=acme", "")
	c.setLimits()
	c.makeCredentials()
	c.report()
	c.decide()

	c.call("POST /v1/alerts/"+c.await("GET /v1/alerts", "alerts.0.alert_id")+":acknowledge", `{}`)
	suggestion := "POST /v1/suggestions/" + c.await("GET /v1/suggestions", "suggestions.0.suggestion_id")
	c.call(suggestion+":accept", `{}`)
	c.call(suggestion+":dismiss", `{}`)
	c.await("GET /v1/denials?tenant=acme", "denials.0")
	c.call("POST /v1/statements:close", `{"tenant": "acme", "date": "`+time.Now().AddDate(0, 0, -32).Format(time.DateOnly)+`"}`)
}

func (c *client) setLimits() {
	for _, name := range []string{tenant, "spare"} {
		c.call("POST /v1/quota", `{"tenant": "acme", "name": "`+name+`", "meter": "cost", "period": "monthly", "hard_limit": 30}`)
		c.call("POST /v1/budget", `{"tenant": "acme", "name": "`+name+`", "meter": "cpu_seconds", "period": "daily", "limit_units": 50}`)
	}
	c.call("DELETE /v1/quota/spare?tenant=acme", "")
	c.call("DELETE /v1/budget/spare?tenant=acme", "")
}

func (c *client) makeCredentials() {
	key := "/v1/tenants/acme/keys/" + c.call("POST /v1/tenants/acme/keys", `{"origins": ["https://*.example.com"]}`).Get("id").Str
	c.call("PATCH "+key, `{"name": "web", "expires_at": null}`)
	c.call("POST "+key+":rotate", `{"grace": "60s"}`)
	c.call("POST "+key+":setDefault", `{}`)
	c.call("POST "+key+":disable", `{}`)
	token := "POST /v1/tokens/" + c.call("POST /v1/tokens", `{"tenant": "acme", "scopes": ["read"]}`).Get("id").Str
	c.call(token+":rotate", `{}`)
	c.call(token+":revoke", `{}`)
	public := base64.StdEncoding.EncodeToString(signingKey.Public().(ed25519.PublicKey))
	c.call("POST /v1/tenants/acme/signing-keys", `{"key_id": "acme", "public_key": "`+public+`"}`)
}

func (c *client) report() {
	operator := c.token
	defer func() { c.token = operator }()
	c.token = c.call("POST /v1/tokens", `{"tenant": "acme", "scopes": ["ingest:usage", "ingest:jobs"]}`).Get("secret").Str
	first := event(tenant)
	c.want(http.StatusAccepted, "POST /v1/ingest/usage", first)
	c.want(http.StatusConflict, "POST /v1/ingest/usage", first)
	c.want(http.StatusAccepted, "POST /v1/ingest/usage", "["+first+","+event("second")+"]")
	c.want(http.StatusBadRequest, "POST /v1/ingest/usage", `[{}]`)
	c.want(http.StatusAccepted, "POST /v1/ingest/job-status", first)
	day := fmt.Sprintf(`{"date": %q, "revision": "1", "meters": {"cpu_seconds": "1"}}`, time.Now().UTC().Format(time.DateOnly))
	c.call("POST /v1/ingest/rollups", `{"source": "north", "days": [`+day+`]}`)
	c.token = "wrong"
	c.want(http.StatusUnauthorized, "POST /v1/ingest/usage", first)
}

func (c *client) decide() {
	const ann = `"attributes": {"user": "ann", "tenant": "acme"}`
	c.call("POST /v1/check", `{`+ann+`, "explain": true, "reserve": true}`)
	c.call("POST /v1/report", `{`+ann+`, "cost": 200}`)
	c.call("POST /v1/check", `{"attributes": {"tenant": "acme"}, "http": {"method": "GET", "target": "/"}}`)
	c.call("POST /v1/status", `{`+ann+`}`)
	c.call("GET /v1/meter/quota?user=ann&name=pace", "")
	c.call("POST /v1/meter/quota/limit", `{"user": "bob", "name": "daily", "limit": 1}`)
	const bob = `{"domain": "agents", "descriptors": [{"entries": [{"key": "user", "value": "bob"}]}]}`
	c.call("POST /json", bob)
	c.want(http.StatusTooManyRequests, "POST /json", bob)

	const counter = `"name": "daily", "key": {"user": "cy"}`
	c.call("POST /v1/admin/sizes", `{`+counter+`, "limit": 5}`)
	c.call("POST /v1/admin/sizes:clear", `{`+counter+`}`)
	c.call("POST /v1/admin/counters:reset", `{`+counter+`}`)
	c.call("GET /v1/admin/busiest?name=daily", "")
}

// event returns a signed event. For plain text and whole numbers, encoding/json writes the canonical form.
func event(id string) string {
	e := object{
		"schema": "kaching.v1.usage", "deployment_id": tenant, "metrics": object{"context_bytes_written": 900_000},
		"agent": object{"agent_id": "a", "agent_type": "coder"}, "node": object{"node_id": "n", "hostname": "h"},
		"job": object{"job_id": id, "correlation_id": id, "ucxl_addr": "ucxl://a", "started_at": time.Now().UTC(), "status": "succeeded"},
	}
	unsigned, _ := json.Marshal(e)
	e["sig"] = object{"algo": "ed25519", "key_id": tenant, "signature": ed25519.Sign(signingKey, unsigned)}
	signed, _ := json.Marshal(e)
	return string(signed)
}

// vendor returns a licence for the org, and the flags that accept it.
func vendor(t *testing.T) (text string, flags []string) {
	now := time.Now()
	grant := &license.License{ID: "l", Org: tenant, Issued: now, NotBefore: now, Expires: now.AddDate(1, 0, 0)}
	text, err := license.Issue(grant, signingKey)
	if err != nil {
		t.Fatal(err)
	}
	public, _ := x509.MarshalPKIXPublicKey(signingKey.Public())
	key := pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: public})
	return text, []string{"--license-key", testenv.Write(t, "vendor.pub", string(key))}
}
