package ratelimit_test

import (
	"context"
	"errors"
	"log/slog"
	"strconv"
	"strings"
	"testing"

	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
	"github.com/quotaweir/quotaweir/ratelimit"
	"github.com/quotaweir/quotaweir/store"
	"github.com/quotaweir/quotaweir/store/memory"
)

// failingStore fails every op in one way.
type failingStore struct {
	store.Store
	err error
}

func (f failingStore) Apply(context.Context, *store.Op) (store.Result, error) {
	return store.Result{}, f.err
}

func TestOnStoreErrorDecidesOnlyInAnOutage(t *testing.T) {
	for _, mode := range []string{"allow", "deny", "local"} {
		r := newRig(t, twoLimits+"on_store_error: "+mode)
		r.store.Store = failingStore{r.store.Store, store.ErrOverloaded}
		r.check("user=a", "deny block overloaded retry=1s")
		r.replica(twoLimits+"shadow: true", false).check("user=a", "allow")

		r.store.Store = failingStore{r.store.Store, store.ErrMisconfigured}
		_, checkErr := r.Check(t.Context(), ask("user=a"))
		_, reportErr := r.Report(t.Context(), &ratelimit.Report{Attributes: attrs("user=a"), Usage: usage("cost=1")})
		if !errors.Is(checkErr, store.ErrMisconfigured) || !errors.Is(reportErr, store.ErrMisconfigured) {
			t.Errorf("%s: a check gave %v and a report %v, want ErrMisconfigured", mode, checkErr, reportErr)
		}
	}
}

func TestARepeatCountsOnceWhicheverLimitsItSelects(t *testing.T) {
	const (
		head   = "domain: d\nprivate: [user]\nlimits:\n"
		user   = "  - {name: user, key: [user], quota: 9, per: day}\n"
		org    = "  - {name: org, key: [org], quota: 9, per: day}\n"
		global = "  - {name: global, quota: 9, per: day}\n"
	)
	edits := [][2]string{{user, org + user}, {user, global + user}, {org + user, user}, {global + user, user + org}, {org + user, global}}
	for _, edit := range edits {
		onEachStore(t, head+edit[0], func(t *testing.T, r *rig) {
			check := ask("user=a org=o")
			check.IdempotencyKey = "k"
			report := &ratelimit.Report{Attributes: check.Attributes, Usage: usage("cost=2"), IdempotencyKey: "k"}
			holding := func(limits, n string) (text string) {
				for _, name := range parse(t, head+limits).Domain("d").Limits {
					text += " " + name.Name + ":" + n
				}
				return text[1:]
			}
			for _, engine := range []*rig{r, r.replica(head+edit[1], false)} {
				engine.expect(check, "allow "+holding(edit[0], "1"))
				engine.expectReport(report, holding(edit[0], "3"))
			}
			r.status("user=a org=o", holding(edit[0], "3"))
		})
	}
}

func TestASettledReservationIsSmall(t *testing.T) {
	server := testenv.StartRedis(t)
	r := newRedisRig(t, server, strings.ReplaceAll(fixturePolicy, "access_keys: {header: x-key}", ""))
	for length := 1; length < 400; length += 1 + length/20 {
		d, err := r.Check(t.Context(), reserve("model=large user="+strings.Repeat("<", length%2)+strings.Repeat("u", length)+" | input_tokens=5"))
		if err != nil || d.Reservation == "" {
			t.Fatalf("got %+v, %v", d, err)
		}
		for range 2 {
			if _, err := r.Report(t.Context(), &ratelimit.Report{Reservation: d.Reservation, Usage: usage("cost=2")}); err != nil {
				t.Fatal(err)
			}
		}
	}
	keys := server.Client().Keys(t.Context(), "qw:{???}:v:*").Val()
	for _, key := range keys {
		const expiry = 64 // what MEMORY USAGE leaves out, with room to spare
		if size, _ := strconv.Atoi(server.Do("memory", "usage", key)); size == 0 || size+expiry >= 300 {
			t.Errorf("%s takes %d bytes", key, size+expiry)
		}
	}
	if len(keys) < 50 {
		t.Errorf("found %d reservations", len(keys))
	}
}

func TestAnEditThatStartsCountersAgainIsWarnedOf(t *testing.T) {
	const was = `
domain: d
attributes: {user: {header: x-user}}
limits:
  - {name: monthly, key: [user], quota: 9, per: month}
`
	for _, c := range []struct{ from, to, want string }{
		{"per: month", "per: month, timezone: Asia/Tokyo", "its timezone changed"},
		{"per: month", "per: week", "its per changed"},
		{"quota: 9", "rate: 9", "another kind"},
		{"per: month", "per: 30d, rolling: true", "another kind"},
		{"quota: 9", "meter: input_tokens, quota: 9", "its meter changed"},
		{"[user]", "[user, org]", "its key changed"},
		{"limits:", "private: [user]\nlimits:", "private"},
		{"x-user}", "x-user, lowercase: true}", "read another way"},
		{"name: monthly", "name: per-month", "renamed"},
		{"domain: d", "domain: e", "renamed"},
		{"quota: 9", "quota: 10", ""},
		{"per: month", "per: month, timezone: Europe/London", ""}, // February starts at the same instant there.
		{"limits:", "limits:\n  - {name: new, key: [user], rate: 1, per: second}", ""},
	} {
		var log strings.Builder
		r := newRig(t, was)
		engine, err := ratelimit.New(parse(t, was), memory.New(memory.Options{}), ratelimit.Options{
			Clock: r.now, Logger: slog.New(slog.NewTextHandler(&log, nil)),
		})
		if err == nil {
			err = engine.SetPolicy(parse(t, strings.Replace(was, c.from, c.to, 1)))
		}
		if got := log.String(); err != nil || !strings.Contains(got, c.want) || (c.want == "") != (got == "") {
			t.Errorf("%q: logged %q, %v; want %q", c.to, got, err, c.want)
		}
	}
}

func TestAnEditOfShareThresholdIsWarnedOf(t *testing.T) {
	const was = `
domain: d
descriptors:
  - {key: user, rate_limit: {unit: day, requests_per_unit: 9}}
  - {key: path, value: "a*", share_threshold: false, descriptors: [{key: user, rate_limit: {unit: day, requests_per_unit: 9}}]}
`
	got := parse(t, strings.Replace(was, "false", "true", 1)).Restarts(parse(t, was), start)
	if len(got) != 1 || !strings.Contains(got[0], `"path=a*,user" of domain "d": share_threshold changed`) {
		t.Errorf("got %q", got)
	}
	if got := parse(t, was).Restarts(parse(t, was), start); len(got) != 0 {
		t.Errorf("with no edit, got %q", got)
	}
}

func TestARepeatedSettlementListsItsLimits(t *testing.T) {
	const text = `
domain: d
limits:
  - {name: user, key: [user], quota: 9, per: day}
  - {name: slots, key: [user], concurrency: 2}
`
	onEachStore(t, text, func(t *testing.T, r *rig) {
		for user, repeater := range map[string]*rig{"short": r.replica(text, false), strings.Repeat("long", 50): r} {
			d := r.expect(reserve("user="+user+" | cost=5"), "allow user:5 slots:1")
			r.expectReport(&ratelimit.Report{Reservation: d.Reservation, Usage: usage("cost=2")}, "user:2 slots:0")
			repeater.expectReport(&ratelimit.Report{Reservation: d.Reservation, Usage: usage("cost=7")}, "user:2 slots:0")
		}
	})
}
