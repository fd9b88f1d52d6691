package ratelimit_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/internal/account"
	"github.com/quotaweir/quotaweir/internal/tally"
	"github.com/quotaweir/quotaweir/store"
	"github.com/quotaweir/quotaweir/store/memory"
)

const projects = `
domain: d
access_keys: {header: x-key, required: true}
plans:
  - {name: free, values: {free: 20, hard: 40}}
  - {name: pro, values: {free: 100, hard: 200}, features: [exports]}
limits:
  - {name: units, key: [tenant], quota: plan.free, per: cycle, over: {action: warn, until: plan.hard}, record: true}
`

func TestAccessKeys(t *testing.T) {
	r := newRig(t, projects)
	r.check("access_key=open", "deny block store_unavailable retry=1s degraded")
	r.publish(&account.Tenant{ID: "acme", Only: map[string][]string{"node_id": {"n2", "n1"}}}, map[string]*account.Key{
		"open":  {ID: "k1", Expires: start.Add(time.Hour)},
		"bound": {ID: "k2", Origins: []string{"https://*.acme.test"}, RequireOrigin: true, Services: []string{"search"}},
	})
	const unauthenticated, forbidden = "deny block unauthenticated", "deny block forbidden"
	r.check("tenant=acme", unauthenticated)
	r.check("access_key=wrong", unauthenticated)
	r.check("access_key=bound service=search", forbidden)
	r.check("access_key=bound service=search origin=https://acme.test.example", forbidden)
	r.check("access_key=bound service=index origin=https://a.acme.test", forbidden)
	r.check("access_key=bound service=search origin=https://A.acme.test", "allow units:1")
	r.check("access_key=open feature=exports plan=pro", forbidden)
	r.check("access_key=open node_id=n3", forbidden)
	r.check("access_key=open node_id=n1 tenant=other", "allow units:2")

	r.store.down.Store(true)
	r.check("access_key=wrong", unauthenticated)
	r.replica(projects+"shadow: true", false).check("", unauthenticated)
	r.pass(time.Hour)
	r.check("access_key=open", unauthenticated)
}

func TestAccountsOutliveALostStoreUntilTheyAreWholeAgain(t *testing.T) {
	r := newRig(t, projects)
	r.publish(&account.Tenant{ID: "acme"}, map[string]*account.Key{"old": {ID: "k1"}})
	r.store.Store = memory.New(memory.Options{Clock: r.now})
	r.sync()
	r.check("access_key=old", "allow units:1")
	r.publish(&account.Tenant{ID: "acme"}, map[string]*account.Key{"new": {ID: "k2"}})
	r.check("access_key=old", "deny block unauthenticated")
	r.check("access_key=new", "allow units:2")
}

func TestRecordedUsage(t *testing.T) {
	onEachStore(t, projects, func(t *testing.T, r *rig) {
		tenant := &account.Tenant{ID: "acme", Timezone: "Asia/Kolkata", Anchor: "2026-01-31"}
		r.publish(tenant, map[string]*account.Key{"s": {ID: "k1"}})
		r.check("access_key=s | cost=16", "allow units:16")
		r.check("access_key=s | cost=5", "allow warn by=units units:21")
		r.check("access_key=s | cost=16", "allow warn by=units units:37")
		r.check("access_key=s | cost=5", "deny block over_limit by=units retry=414h30m0s units:37")
		r.check("access_key=s | cost=3", "allow warn by=units units:40")
		r.check("access_key=s feature=exports", "deny block forbidden")
		r.sync()

		want := []string{"d acme  units 1 0", "f acme  exports 1 0", "l acme k1 units 5 0", "u acme k1 units 20 20"}
		if got := drain(t, r.store); !slices.Equal(got, want) {
			t.Errorf("\n got: %q\nwant: %q", got, want)
		}

		tenant.Plan, tenant.Values = "pro", map[string]amount.Amount{"free": 41 * amount.One}
		tenant.Limits = []byte(`[{"name": "budget:broken"}, {"name": "budget:gpu", "key": ["tenant"], "match": {"scope": "x"}, "meter": "gpu", "quota": 5, "per": "day"}]`)
		r.publish(tenant, nil)
		r.check("access_key=s feature=exports scope=x | gpu=4", "allow units:41 budget:gpu:4")
		r.check("access_key=s", "allow warn by=units units:42")
		if limits, err := r.TenantStatus(t.Context(), "", "acme", time.Time{}); err != nil || used(limits) != "units:42 budget:gpu:4" {
			t.Errorf("got %s, %v", used(limits), err)
		}
	})
}

func TestARowNeverStraddlesTheTenantsMidnight(t *testing.T) {
	r := newRig(t, projects)
	r.publish(&account.Tenant{ID: "acme", Timezone: "Asia/Kolkata"}, map[string]*account.Key{"s": {ID: "k1"}})
	r.pass(6*time.Hour + 29*time.Minute)
	r.check("access_key=s", "allow units:1")
	r.pass(2 * time.Minute)
	r.check("access_key=s", "allow units:2")
	batches, err := r.store.Drain(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	var starts []string
	for _, batch := range batches {
		for _, row := range batch.Rows {
			n, _ := tally.Parse(row.Name)
			starts = append(starts, n.At.Format(time.TimeOnly))
		}
	}
	if slices.Sort(starts); !slices.Equal(starts, []string{"18:00:00", "18:30:00"}) {
		t.Errorf("rows start at %v UTC, want 18:00 and 18:30", starts)
	}
}

func drain(t *testing.T, backlog store.Backlog) (rows []string) {
	t.Helper()
	batches, err := backlog.Drain(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	for _, batch := range batches {
		for _, row := range batch.Rows {
			n, err := tally.Parse(row.Name)
			if err != nil {
				t.Fatal(err)
			}
			rows = append(rows, fmt.Sprintf("%c %s %s %s %v %v", n.Kind, n.Tenant, n.KeyID, n.Limit, row.Within, row.Past))
		}
	}
	slices.Sort(rows)
	return rows
}
