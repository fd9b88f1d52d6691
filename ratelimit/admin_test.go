package ratelimit_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/ratelimit"
)

const administered = `
domain: d
private: [user]
attributes:
  user: {header: x-user, lowercase: true}
limits:
  - {name: user, key: [user], quota: 100, per: hour, warn: 50%}
  - {name: a, key: [org], rate: 100, per: day}
  - {name: b, key: [org], quota: 100, per: day}
`

func TestCustomSizes(t *testing.T) {
	onEachStore(t, administered, func(t *testing.T, r *rig) {
		other := r.replica(administered, true)
		other.check("user=ann | cost=60", "allow warn by=user user:60")
		if _, err := r.SetSize(t.Context(), ratelimit.Counter{Key: attrs("user=ANN")}, 500*amount.One); err != nil {
			t.Fatal(err)
		}
		other.sync()
		other.check("user=ann | cost=60", "allow user:120")
		other.check("user=bob | cost=120", "deny block too_large by=user user:0")

		sizes, err := other.Sizes(t.Context(), "", "")
		if err != nil || len(sizes) != 1 || sizes[0].Limit != "user" || !strings.HasPrefix(sizes[0].Key.Get("user"), "hashed:") {
			t.Fatalf("got %+v, %v", sizes, err)
		}
		if err := other.ClearSize(t.Context(), sizes[0].Counter); err != nil {
			t.Fatal(err)
		}
		other.check("user=ann", "deny block over_limit by=user retry=1h0m0s user:120")

		for cause, counter := range map[string]ratelimit.Counter{
			"name the domain and the limit": {Key: attrs("org=o")},
			`"a" is keyed by [org]`:         {Limit: "a", Key: attrs("user=x")},
			`unknown limit "c"`:             {Limit: "c"},
			`unknown domain "e"`:            {Domain: "e"},
		} {
			if _, err := r.SetSize(t.Context(), counter, amount.One); err == nil || !strings.Contains(err.Error(), cause) {
				t.Errorf("got %v, want %q", err, cause)
			}
		}
	})
}

func TestBusiestAndReset(t *testing.T) {
	onEachStore(t, administered, func(t *testing.T, r *rig) {
		r.pass(time.Hour - time.Second)
		r.check("user=earlier | cost=45", "allow user:45")
		for i := 1; i <= 20; i++ {
			r.pass(time.Second)
			r.check(fmt.Sprintf("user=u%d | cost=%d", i, i), fmt.Sprintf("allow user:%d", i))
		}
		top, err := r.Busiest(t.Context(), "", "user", 2)
		if err != nil || len(top) != 2 || top[0].Status.Used != 20*amount.One || top[1].Status.Remaining != 81*amount.One || !top[0].FirstSeen.Equal(r.now()) {
			t.Fatalf("got %+v, %v", top, err)
		}
		if err := r.Reset(t.Context(), ratelimit.Counter{Key: top[0].Key}); err != nil {
			t.Fatal(err)
		}
		r.status("user=u20", "user:0")
		r.status("user=u19", "user:19")

		r.check("org=a:* | cost=3", "allow a:3 b:3")
		if top, err = r.Busiest(t.Context(), "d", "a", 5); err != nil || len(top) != 1 || top[0].Key.Get("org") != "a:*" {
			t.Errorf("got %+v, %v", top, err)
		}
		if _, err = r.Busiest(t.Context(), "d", "c", 5); !errors.Is(err, ratelimit.ErrUnknownLimit) {
			t.Errorf("got %v, want ErrUnknownLimit", err)
		}
	})
}
