package tally_test

import (
	"strconv"
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/internal/tally"
	"github.com/quotaweir/quotaweir/store"
)

// The name is a stored format: a backlog may outlive the release that wrote it.
func TestStoredName(t *testing.T) {
	const stored = "1:u:shop:a%3Ab%20%25:k1:units:cost:1767225600:1:77:1769904000000:q:shop:units:"
	want := tally.Name{
		Kind: tally.Usage, Domain: "shop", Tenant: "a:b %", KeyID: "k1", Limit: "units", Meter: "cost",
		At: time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC), Expires: time.Date(2026, 2, 1, 0, 0, 0, 0, time.UTC),
		CounterKind: store.Window, Counter: store.Key{Shard: 77, Name: "q:shop:units:"},
	}
	if got, err := tally.Parse(stored); err != nil || got != want {
		t.Errorf("Parse = %+v, %v", got, err)
	}
	if got := want.String(); got != stored {
		t.Errorf("String = %s", got)
	}
	for _, bad := range []string{"", "2" + stored[1:], "1:u:a:b:c:d:e:soon:0:0:0:"} {
		if _, err := tally.Parse(bad); err == nil {
			t.Errorf("Parse(%q) gave no error", bad)
		}
	}
}

func TestARowWithAModelHasFormat2(t *testing.T) {
	const stored = "2:llama3%3A8b:u:api:acme::spend:spend:1773144000:0:0:0:"
	want := tally.Name{
		Kind: tally.Usage, Domain: "api", Tenant: "acme", Limit: "spend", Meter: "spend", Model: "llama3:8b", At: time.Unix(1773144000, 0).UTC(),
	}
	if got, err := tally.Parse(stored); err != nil || got != want || want.String() != stored {
		t.Errorf("read %+v (%v), and wrote %q", got, err, want.String())
	}
}

func TestOneTenantsInventedModelsAreBounded(t *testing.T) {
	var models tally.Models
	now, names := time.Unix(0, 0), map[string]bool{}
	for i := range 1000 {
		names[models.Admit("a", strconv.Itoa(i), now)] = true
	}
	if len(names) != 101 || !names[tally.OtherModels] || models.Admit("a", "7", now) != "7" {
		t.Errorf("%d names were admitted", len(names))
	}
	if models.Admit("b", "999", now) != "999" || models.Admit("a", "999", now.Add(time.Hour)) != "999" {
		t.Error("the bound holds for another tenant, or in the next hour")
	}
}
