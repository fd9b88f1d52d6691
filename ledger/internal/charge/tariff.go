// Package charge takes usage events to the engine's counters, each once.
//
// The transaction that stores events also stores the reports that they come to.
// [Flush] sends those under idempotency keys, so a crash at any point neither
// loses nor doubles one.
package charge

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/internal/account"
	"github.com/quotaweir/quotaweir/ledger/internal/core"
	"github.com/quotaweir/quotaweir/ledger/internal/event"
	"github.com/quotaweir/quotaweir/policy"
)

// Tariff says what one tenant's events cost in one domain.
type Tariff struct {
	domain *policy.Domain
	tenant *account.Tenant
	plan   string
	values map[string]amount.Amount
	// counted are the meters that some limit counts.
	counted map[string]bool
	// grain is a length of time that no limit's window cuts in two.
	grain time.Duration
	// mentioned remembers which names the policy's text has. No limit can depend on another.
	mentioned map[string]bool
}

// NewTariff reads what the domain's limits and the tenant's own count. It is not safe for concurrent use.
func NewTariff(domain *policy.Domain, tenant *account.Tenant) (*Tariff, error) {
	plan := core.PlanOf(domain, tenant.Plan)
	t := &Tariff{
		domain: domain, tenant: tenant, plan: plan.Name, values: map[string]amount.Amount{},
		counted: map[string]bool{}, mentioned: map[string]bool{},
		grain: 15 * time.Minute, // zones are whole quarter hours from UTC
	}
	maps.Copy(t.values, plan.Values)
	maps.Copy(t.values, tenant.Values)
	for _, l := range domain.Limits {
		switch l.Shape {
		case policy.Concurrency:
			continue
		case policy.Quota:
			t.grain = gcd(t.grain, l.Period.Length())
		case policy.Rolling:
			t.grain = gcd(t.grain, l.Period.Length()/30)
		}
		t.counted[l.Meter] = true
	}
	var own []struct{ Meter string }
	if len(tenant.Limits) > 0 {
		if err := json.Unmarshal(tenant.Limits, &own); err != nil {
			return nil, fmt.Errorf("read the limits of %s: %w", tenant.ID, err)
		}
	}
	for _, l := range own {
		t.counted[cmp.Or(l.Meter, "cost")] = true
	}
	return t, nil
}

func gcd(a, b time.Duration) time.Duration {
	for b != 0 {
		a, b = b, a%b
	}
	return a
}

// Subject is what limits can tell events apart by. The fewer there are, the more events share a report.
type Subject struct {
	Scope     string `json:"scope,omitempty"`
	Model     string `json:"model,omitempty"`
	NodeID    string `json:"node_id,omitempty"`
	AgentID   string `json:"agent_id,omitempty"`
	AgentType string `json:"agent_type,omitempty"`
}

// SubjectOf leaves out the attributes that the policy never mentions.
func (t *Tariff) SubjectOf(e *event.Event) Subject {
	keep := func(name, value string) string {
		if t.mentions(name) {
			return value
		}
		return ""
	}
	return Subject{e.Scope, e.Model, keep("node_id", e.NodeID), keep("agent_id", e.AgentID), keep("agent_type", e.AgentType)}
}

func (t *Tariff) mentions(name string) bool {
	found, known := t.mentioned[name]
	if !known {
		found = strings.Contains(t.domain.Source, name)
		t.mentioned[name] = found
	}
	return found
}

// Attributes returns s as the engine takes it.
func (s Subject) Attributes(tenant string) policy.Attributes {
	return slices.DeleteFunc(policy.Attributes{
		{Name: "tenant", Value: tenant}, {Name: "scope", Value: s.Scope}, {Name: "model", Value: s.Model},
		{Name: "node_id", Value: s.NodeID}, {Name: "agent_id", Value: s.AgentID}, {Name: "agent_type", Value: s.AgentType},
	}, func(a policy.Attribute) bool { return a.Value == "" })
}

// Price returns what e charges, and adds its spend to its meters. Each event is
// priced by itself, so formulas and rounding do not depend on its batch. A meter
// that cannot be priced, such as spend on an unknown model, is left out.
func (t *Tariff) Price(e *event.Event) event.Meters {
	attrs := append(t.SubjectOf(e).Attributes(t.tenant.ID),
		policy.Attribute{Name: "org", Value: t.tenant.Org}, policy.Attribute{Name: "plan", Value: t.plan})
	if prepared, err := t.domain.Prepare(attrs, nil); err == nil {
		attrs = prepared
	}
	in := &policy.Input{Attributes: attrs, Usage: e.Meters, Plan: t.values, Report: true}
	if spend, known, err := t.domain.Amount("spend", in); known && err == nil && spend > 0 {
		e.Meters["spend"] = spend
	}
	charged := event.Meters{}
	for meter := range t.counted {
		if a, known, err := t.domain.Amount(meter, in); known && err == nil && a > 0 {
			charged[meter] = a
		}
	}
	return charged
}
