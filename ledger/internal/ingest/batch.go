package ingest

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"net/http"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/quotaweir/quotaweir/internal/account"
	"github.com/quotaweir/quotaweir/internal/answer"
	"github.com/quotaweir/quotaweir/ledger/internal/charge"
	"github.com/quotaweir/quotaweir/ledger/internal/event"
	"github.com/quotaweir/quotaweir/ledger/internal/rollup"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/ratelimit"
)

// batch is one tenant's part of a request.
type batch struct {
	*service
	now      time.Time
	operator bool
	tenant   *account.Tenant
	schedule account.Schedule
	zone     *time.Location
	domain   *policy.Domain
	tariff   *charge.Tariff
	// items are signed by the tenant and of a time that can be stored.
	items []*item
	// newcomers says that an agent or a node has just become active.
	newcomers bool
}

// load reads the tenant, and its live signing keys into keys.
func (b *batch) load(ctx context.Context, tx pgx.Tx, tenant string, keys map[string]ed25519.PublicKey) (err error) {
	if b.domain, err = b.Domain(); err != nil {
		return err
	}
	if b.tenant, err = b.Tenant(ctx, tx, tenant); err != nil {
		return err
	}
	if b.schedule, err = b.tenant.Schedule(); err != nil {
		return err
	}
	b.zone = b.schedule.Zone(b.now)
	if b.tariff, err = charge.NewTariff(b.Core, b.domain, b.tenant); err != nil {
		return err
	}
	rows, _ := tx.Query(ctx, `SELECT id, public_key FROM signing_keys WHERE tenant = $1 AND NOT revoked`, tenant)
	var (
		id  string
		key []byte
	)
	_, err = pgx.ForEachRow(rows, []any{&id, &key}, func() error {
		keys[id], key = key, nil
		return nil
	})
	return err
}

// vet checks an event's signature and time.
func (b *batch) vet(it *item, keys map[string]ed25519.PublicKey) {
	if it.At.IsZero() {
		it.At = b.now
	}
	it.Day = rollup.DayOf(it.At, b.zone)
	switch key := keys[it.KeyID]; {
	case key == nil:
		it.refuse(http.StatusUnauthorized, "sig.key_id", fmt.Sprintf("the tenant has no live signing key %q", it.KeyID))
	case !it.SignedBy(key):
		it.refuse(http.StatusUnauthorized, "sig.signature", "does not match: sign the RFC 8785 form of the event without sig")
	case it.At.After(b.now.Add(event.MaxSkew)):
		it.refuse(http.StatusBadRequest, it.TimeField(), "is more than 5 minutes ahead of the ledger's clock")
	case it.At.Before(b.oldest()):
		it.refuse(http.StatusBadRequest, it.TimeField(), fmt.Sprintf("is older than raw retention, which is %d days", b.retention/(24*time.Hour)))
	}
}

func (b *batch) oldest() time.Time { return b.now.Add(-b.retention) }

// count takes the stored events to the counters and the licence. They are
// durable, so a failure here is no failure of the request: a job finishes the work.
func (b *batch) count(ctx context.Context) {
	var err error
	if b.newcomers && b.tenant.Org != "" {
		err = b.licenses.Review(ctx, b.tenant.Org)
	}
	if err == nil {
		err = b.Refresh(ctx)
	}
	if err == nil {
		err = charge.Flush(ctx, b.Core, b.tenant.ID)
	}
	if err != nil {
		b.Log.DebugContext(ctx, "stored events will be counted later", "tenant", b.tenant.ID, "error", err)
	}
}

// decide gives each stored or repeated event the answer that its agent's next request would get.
func (b *batch) decide(ctx context.Context) {
	// Events that reach the same limits share a check.
	type group struct {
		charge.Subject
		limits string
	}
	groups := map[group][]*item{}
	for _, it := range b.items {
		if it.result.GetStatus() == http.StatusBadRequest {
			continue
		}
		g := group{charge.Subject{Scope: it.Scope, Model: it.Model}, it.Limits()}
		if b.licenses.Hard() {
			g.NodeID, g.AgentID = it.NodeID, it.AgentID
		}
		groups[g] = append(groups[g], it)
	}
	var checks sync.WaitGroup
	for _, items := range groups {
		checks.Go(func() {
			d, err := b.Engine.Check(ctx, &ratelimit.Request{
				Domain: b.domain.Name, Attributes: charge.SubjectOf(items[0].Event).Attributes(b.tenant.ID), DryRun: true, Identified: true,
			})
			if err != nil {
				return // the caller has gone, or a reload has just removed the domain
			}
			decision := answer.Check(d)
			for _, it := range items {
				it.result.PolicyDecision = decision
			}
		})
	}
	checks.Wait()
}
