package timeline

import (
	"slices"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/internal/account"
	"github.com/quotaweir/quotaweir/internal/yamldoc"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/store"
)

// tenants returns what the ledger would publish for these tenants.
func (l *loader) tenants(n *node) (entries []store.Entry) {
	for _, p := range l.Pairs(n) {
		f := l.Fields(p.Value, "org", "plan", "values", "features", "timezone", "cycle", "anchor", "keys")
		t := account.Tenant{
			ID: p.Key.Text, Org: l.Text(f["org"]), Plan: l.plan(f["plan"]), Features: l.Texts(f["features"]),
			Timezone: l.Text(f["timezone"]), Weekly: l.Choice(f["cycle"], "month", "week") == 1, Anchor: l.Text(f["anchor"]),
			Values: map[string]amount.Amount{},
		}
		for _, value := range l.Pairs(f["values"]) {
			t.Values[value.Key.Text] = l.Amount(value.Value)
		}
		entry, err := t.Entry()
		if err == nil {
			_, err = t.Cycle()
		}
		if err != nil {
			l.Errorf(p.Value, "%v", err)
		}
		entries = append(entries, entry)
		for _, key := range l.OneOrMore(f["keys"]) {
			entries = append(entries, l.key(t.ID, key))
		}
	}
	return entries
}

func (l *loader) plan(n *node) string {
	name := l.Text(n)
	has := func(d *policy.Domain) bool { return d.Plan(name) != nil }
	if name != "" && l.policy != nil && !slices.ContainsFunc(l.policy.Domains(), has) {
		l.Errorf(n, "the policy has no plan named %q", name)
	}
	return name
}

// key reads an access key: its secret alone, or a mapping. The secret is its id too.
func (l *loader) key(tenant string, n *node) store.Entry {
	f := yamldoc.Fields{"secret": n}
	if n.Kind == yamldoc.Map {
		if f = l.Fields(n, "secret", "origins", "require_origin", "services", "expires"); f["secret"] == nil {
			l.Errorf(n, "a key needs a secret")
		}
	}
	k := account.Key{
		ID: l.Text(f["secret"]), Tenant: tenant, Origins: l.Texts(f["origins"]), Services: l.Texts(f["services"]),
		RequireOrigin: l.Bool(f["require_origin"]), Expires: l.time(f["expires"]),
	}
	entry, err := k.Entry(account.HashOf(k.ID))
	if err != nil {
		l.Errorf(n, "%v", err)
	}
	return entry
}
