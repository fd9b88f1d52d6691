package tally_test

import (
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
