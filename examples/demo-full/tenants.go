package main

import (
	"context"
	"crypto/ed25519"
	"errors"
	"time"

	"github.com/quotaweir/quotaweir/internal/license"
)

// tenant is a sample account, with how hard it works.
type tenant struct {
	id, name, org, plan, timezone string
	// gpuSeconds is the length of a typical job; 0 for a tenant with no agents.
	gpuSeconds float64

	key, token string
	signingKey ed25519.PrivateKey
}

const (
	sampleOrg    = "sample-studio"
	signingKeyID = "agents"
)

// enrol makes the sample accounts through the ledger's routes.
func (s *stack) enrol(ctx context.Context) ([]*tenant, error) {
	tenants := []*tenant{
		{id: "render-farm", name: "Render farm", org: sampleOrg, plan: "starter", timezone: "Europe/Berlin", gpuSeconds: 150},
		{id: "search-api", name: "Search API", org: sampleOrg, plan: "team", timezone: "America/New_York", gpuSeconds: 250},
		{id: "docs-bot", name: "Docs bot", plan: "scale", timezone: "UTC"},
	}
	now := time.Now()
	licence, err := license.Issue(&license.License{
		ID: "sample-licence", Org: sampleOrg, Issued: now, NotBefore: now.Add(-time.Hour), Expires: now.AddDate(1, 0, 0), Seats: 20, Nodes: 8,
	}, s.vendorKey)
	// After a failure the later calls are skipped, and the first error is the one returned.
	post := func(path string, request object) (secret string) {
		if err == nil {
			secret, err = s.post(ctx, path, request)
		}
		return secret
	}
	post("/v1/orgs", object{"id": sampleOrg, "name": "Sample studio"})
	post("/v1/license/activate", object{"license": licence})
	for _, t := range tenants {
		public, private, errKey := ed25519.GenerateKey(nil)
		t.signingKey, err = private, errors.Join(err, errKey)
		post("/v1/tenants", object{"id": t.id, "name": t.name, "org": t.org, "plan": t.plan, "timezone": t.timezone})
		post("/v1/tenants/"+t.id+"/signing-keys", object{"key_id": signingKeyID, "public_key": []byte(public)})
		t.key = post("/v1/tenants/"+t.id+"/keys", object{"name": "production"})
		t.token = post("/v1/tokens", object{"tenant": t.id, "scopes": []string{"read", "ingest:usage"}})
	}
	return tenants, err
}
