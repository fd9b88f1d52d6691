// Package charge bills usage events, and then takes them to the engine's counters.
//
// The transaction that stores a version of a job's event bills its difference
// from the version before ([Bill]), and queues what that does to the counters.
// [Flush] sends the queue under keys, so a crash neither loses nor doubles a
// move. The counters only enforce: nothing that befalls them changes a bill.
package charge

import (
	"context"
	"encoding/binary"
	"errors"
	"maps"
	"slices"
	"sync"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/quotaweir/quotaweir/internal/account"
	"github.com/quotaweir/quotaweir/internal/pricing"
	"github.com/quotaweir/quotaweir/internal/quote"
	"github.com/quotaweir/quotaweir/ledger/internal/core"
	"github.com/quotaweir/quotaweir/ledger/internal/event"
	"github.com/quotaweir/quotaweir/ledger/internal/rawevents"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/ratelimit"
	"github.com/quotaweir/quotaweir/store"
)

const meterSpend = "spend"

// Tariff says what one tenant's events cost in one domain.
type Tariff struct {
	*core.Core
	domain *policy.Domain
	tenant string
	quote  quote.Func

	refusal sync.Once
}

// NewTariff prices by the engine's policy, and by the tenant as the database has it.
func NewTariff(c *core.Core, domain *policy.Domain, tenant *account.Tenant) (*Tariff, error) {
	price, err := c.Engine.Tariff(domain, tenant)
	return &Tariff{Core: c, domain: domain, tenant: tenant.ID, quote: price}, err
}

// Subject is what limits can tell events apart by.
type Subject struct {
	Scope     string `json:"scope,omitempty"`
	Model     string `json:"model,omitempty"`
	Provider  string `json:"provider,omitempty"`
	NodeID    string `json:"node_id,omitempty"`
	AgentID   string `json:"agent_id,omitempty"`
	AgentType string `json:"agent_type,omitempty"`
}

// SubjectOf returns an event's subject.
func SubjectOf(e *event.Event) Subject {
	return Subject{e.Scope, e.Model, e.Provider, e.NodeID, e.AgentID, e.AgentType}
}

// Attributes returns s as the engine takes it.
func (s Subject) Attributes(tenant string) policy.Attributes {
	return slices.DeleteFunc(policy.Attributes{
		{Name: "tenant", Value: tenant}, {Name: "scope", Value: s.Scope}, {Name: "model", Value: s.Model},
		{Name: pricing.AttrStatedProvider, Value: s.Provider},
		{Name: "node_id", Value: s.NodeID}, {Name: "agent_id", Value: s.AgentID}, {Name: "agent_type", Value: s.AgentType},
	}, func(a policy.Attribute) bool { return a.Value == "" })
}

// Version is one event of a job, priced.
type Version struct {
	rawevents.Stored
	quote quote.Quote
}

// Price fills in what v comes to, and adds its spend to its meters. Each event is
// priced by itself, so formulas and rounding do not depend on its batch. A meter
// that cannot be priced, such as spend on an unknown model, is left out.
func (t *Tariff) Price(ctx context.Context, v *Version) (err error) {
	v.quote, err = t.quote(ctx, SubjectOf(v.Event).Attributes(t.tenant), v.Meters, v.At)
	if errors.Is(err, ratelimit.ErrUnavailable) {
		return status.Error(codes.Unavailable, "the price catalogue has not been read yet: try again")
	} else if err != nil {
		t.refusal.Do(func() {
			t.Log.ErrorContext(ctx, "the policy refuses to count some usage events", "tenant", t.tenant, "error", err)
		})
	}
	// Spend that has no price is kept as 0, so that a version which has one is billed whole.
	v.Charged = event.Meters{meterSpend: 0}
	if spend, known, err := t.domain.Amount(meterSpend, &v.quote.Input); known && err == nil && spend > 0 {
		v.Meters[meterSpend], v.Charged[meterSpend] = spend, spend
	}
	for i := range v.quote.Lines {
		if line := &v.quote.Lines[i]; line.Kind != store.Slots {
			v.Charged[line.Row.Meter] = line.Amount
		}
	}
	return nil
}

// reprice finds the limits that a stored event would reach today, with the amounts that it had then.
func (t *Tariff) reprice(ctx context.Context, s rawevents.Stored) quote.Quote {
	usage := maps.Clone(s.Meters)
	maps.Copy(usage, s.Charged)
	q, _ := t.quote(ctx, SubjectOf(s.Event).Attributes(t.tenant), usage, s.At) // what the policy refuses reaches none
	return q
}

// Limits is the same text for versions that reach the same counters under the same sizes.
func (v *Version) Limits() string {
	var b []byte
	for i := range v.quote.Lines {
		line := &v.quote.Lines[i]
		b = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(b, line.Series), uint64(line.Within))
	}
	return string(b)
}
