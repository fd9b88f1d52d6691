package policy_test

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/policy"
)

func TestFromDescriptor(t *testing.T) {
	domain := func(text string) *policy.Domain {
		set, err := policy.Parse("p.yaml", []byte("domain: d\n"+text))
		if err != nil {
			t.Fatal(err)
		}
		return set.Domain("d")
	}
	plain := domain("limits: [{name: all, quota: 1, per: day}]")
	for _, c := range []struct {
		domain     *policy.Domain
		sent, want string
	}{
		{plain, "Bearer abc", "abc"},
		{plain, "Basic abc", "Basic abc"},
		{domain("attributes: {token: {header: x-token}}"), "Bearer abc", "Bearer abc"},
		{domain("descriptors: [{key: token}]"), "Bearer abc", "Bearer abc"},
	} {
		if got := c.domain.FromDescriptor(policy.Attributes{{Name: "token", Value: c.sent}}).Get("token"); got != c.want {
			t.Errorf("%q gives the token %q, want %q", c.sent, got, c.want)
		}
	}

	sent := policy.Attributes{{Name: "remote_address", Value: "2001:db8::1"}}
	if got := plain.FromDescriptor(sent.With("ip", "192.0.2.1")).Get("ip"); got != "192.0.2.1" {
		t.Errorf("an ip that was sent became %s", got)
	}
	// Older replicas on the same Redis key an override by the entries as sent.
	prepared, err := plain.Prepare(plain.FromDescriptor(sent), nil)
	m, _ := policy.Override(amount.One, time.Hour).Match(&policy.Input{Attributes: prepared})
	if err != nil || prepared.Get("ip") != "2001:db8::/64" || !slices.Equal(m.Key, sent) {
		t.Errorf("%v has the key %v: %v", prepared, m.Key, err)
	}
}

func TestRepeatedEntries(t *testing.T) {
	set, err := policy.Parse("p.yaml", []byte(`
domain: d
jwt: {jwks_url: "https://issuer.example/keys", audience: a}
attributes: {tier: {claim: tier}}
limits:
  - {name: none, match: {tier: ""}, quota: 1, per: day}
  - {name: gold, match: {tier: gold}, quota: 1, per: day}
  - {name: glob, match: {tier: sil*}, quota: 1, per: day}`))
	if err != nil {
		t.Fatal(err)
	}
	d, sent := set.Domain("d"), policy.Attributes{{Name: "tier"}, {Name: "tier", Value: "gold"}, {Name: "tier", Value: "silver"}}
	applying := func(attrs policy.Attributes, claims map[string]any) (names []string) {
		attrs, _ = d.Prepare(attrs, claims) // no attributes would fail the test
		for _, m := range d.Select(nil, &policy.Input{Attributes: attrs}) {
			names = append(names, m.Limit.Name)
		}
		return names
	}
	for want, got := range map[string][]string{
		"gold glob": applying(sent, nil),
		"glob":      applying(sent, map[string]any{"tier": "silver"}),
		"gold":      applying(sent.With("tier", "gold"), nil),
	} {
		if strings.Join(got, " ") != want {
			t.Errorf("got %v, want %s", got, want)
		}
	}
}
