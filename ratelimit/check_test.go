package ratelimit_test

import (
	"errors"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/ratelimit"
)

func TestRetryAfterWaitsForEveryLimit(t *testing.T) {
	onEachStore(t, `
domain: d
limits:
  - {name: rate, key: [user], rate: 2, per: minute}
  - {name: day, key: [user], quota: 2, per: day}
  - {name: trail, key: [trail], quota: 10, per: 30m, rolling: true}
`, func(t *testing.T, r *rig) {
		r.check("user=a | cost=2", "allow rate:2 day:2")
		d := r.check("user=a", "deny block over_limit by=day retry=12h0m0s rate:2 day:2")
		if got := d.Limits.Headline().Limit.Name; got != "day" {
			t.Errorf("the headline is %s, want the limit that decided", got)
		}
		r.check("user=b | cost=3", "deny block too_large by=rate rate:0 day:0")

		r.check("trail=a | cost=4", "allow trail:4")
		r.pass(10 * time.Minute)
		r.check("trail=a | cost=6", "allow trail:10")
		r.check("trail=a | cost=4", "deny block over_limit by=trail retry=21m0s trail:10")
		r.check("trail=a | cost=5", "deny block over_limit by=trail retry=31m0s trail:10")
	})
}

type room struct{ places, asked int }

func (h *room) Hold(string) bool {
	h.asked++
	h.places--
	return h.places >= 0
}

func TestADelayThatCannotBeServedIsDeniedUncharged(t *testing.T) {
	onEachStore(t, `
domain: d
max_delay: 30s
limits:
  - {name: q, key: [q], quota: 1, per: day, over: [{action: delay, delay: 5s, until: 3}, {action: delay, delay: 40s}]}
  - {name: b, key: [b], rate: 1, per: second, over: {action: delay, delay: 10s}}
`, func(t *testing.T, r *rig) {
		holder := &room{places: 1}
		held := func(text string) *ratelimit.Request {
			request := ask(text)
			request.Holder = holder
			return request
		}
		r.expect(held("q=a"), "allow q:1")
		r.expect(held("q=a"), "delay delay by=q delay=5s q:2")
		r.expect(held("q=a"), "deny block delay_too_long by=q retry=5s q:2")
		if holder.asked != 2 {
			t.Errorf("the holder was asked %d times, want once for each delayed request", holder.asked)
		}
		hurried := func(text string) *ratelimit.Request {
			request := ask(text)
			request.Deadline = r.now().Add(1500 * time.Millisecond)
			return request
		}
		r.expect(hurried("q=a"), "deny block delay_too_long by=q retry=12h0m0s q:2")
		r.check("q=a", "delay delay by=q delay=5s q:3")
		r.check("q=a", "deny block delay_too_long by=q retry=12h0m0s q:3")

		r.expect(hurried("b=a"), "allow b:1")
		r.expect(hurried("b=a"), "delay delay by=b delay=1s b:2")
		r.expect(hurried("b=a"), "deny block delay_too_long by=b retry=500ms b:2")
		r.expect(held("b=a"), "deny block delay_too_long by=b retry=2s b:2")
		r.check("b=a | cost=9", "delay delay by=b delay=10s b:11")
		r.check("b=a", "deny block over_limit by=b retry=1s b:11")
	})
}

func TestShadowCountsAndNeverActs(t *testing.T) {
	onEachStore(t, `
domain: d
limits:
  - {name: q, key: [user], quota: 1, per: day, warn: 1, shadow: true, missing: deny}
  - {name: b, key: [user], rate: 1, per: hour, shadow: true}
`, func(t *testing.T, r *rig) {
		r.check("user=a", "allow q:1 b:1")
		d := r.check("user=a", "allow q:2 b:1")
		if !d.Limits[0].Denied || !d.Limits[1].Denied || d.Limits.Headline() != nil || len(d.Warnings) > 0 {
			t.Errorf("got %+v, want two would-be denials and nothing for the client to see", d)
		}
		r.check("", "allow")
	})
	r := newRig(t, "{domain: d, shadow: true, attributes: {n: {header: n, pattern: '[0-9]'}}, limits: [{name: q, key: [n], quota: 1, per: day}]}")
	r.check("n=x", "allow")
}

func TestDescriptorsAreAllOrNoneAndChargeACounterOnce(t *testing.T) {
	onEachStore(t, `
domain: d
limits:
  - {name: user, key: [user], quota: 10, per: day}
  - {name: org, key: [org], quota: 1, per: day}
`, func(t *testing.T, r *rig) {
		request := &ratelimit.Request{Descriptors: []ratelimit.Descriptor{
			{Attributes: attrs("user=a"), Usage: usage("cost=2")},
			{Attributes: attrs("nothing=x")},
			{Attributes: attrs("user=a path=/x"), Usage: usage("cost=3")},
			{Attributes: attrs("org=o")},
		}}
		r.expect(request, "allow user:3 org:1")
		d := r.expect(request, "deny block over_limit by=org retry=12h0m0s user:3 org:1")
		if s := d.Descriptors; s[0].Status.Denied || s[1].Status != nil || s[2].Status.Used != 3*amount.One || !s[3].Status.Denied {
			t.Errorf("descriptors: %+v", s)
		}
	})
}

func TestARepeatedKeyGetsTheFirstAnswer(t *testing.T) {
	const text = "{domain: d, limits: [{name: q, key: [user], quota: 2, per: day, over: {action: delay, delay: 1s, until: 4}}]}"
	onEachStore(t, text, func(t *testing.T, r *rig) {
		keyed := func(text, key string) *ratelimit.Request {
			request := ask(text)
			request.IdempotencyKey, request.Reserve = key, true
			return request
		}
		r.expect(keyed("user=a x=1 | cost=5", "k"), "deny block too_large by=q q:0")
		first := r.expect(keyed("user=a x=1 | cost=3", "k"), "delay delay by=q delay=1s q:3")
		r.check("user=a", "delay delay by=q delay=1s q:4")
		r.pass(9 * time.Minute)

		other := r.replica(strings.Replace(text, "quota: 2", "quota: 3", 1), true)
		other.check("user=a", "deny block over_limit by=q retry=11h51m0s q:4")
		again := other.expect(keyed("x=1 user=a | cost=1", "k"), "delay delay by=q delay=1s q:3")
		if again.Reservation != first.Reservation {
			t.Errorf("the repeat has reservation %q, want %q", again.Reservation, first.Reservation)
		}
		r.expect(keyed("user=b x=1", "k"), "allow q:1")

		report := &ratelimit.Report{Attributes: attrs("user=a x=1"), Usage: usage("cost=2"), IdempotencyKey: "k"}
		r.expectReport(report, "q:6")
		other.expectReport(report, "q:6")
		r.status("user=a", "q:6")
	})
}

func TestBoundsAreRefusedByName(t *testing.T) {
	r := newRig(t, "{domain: d, limits: [{name: q, quota: 5, per: day}]}")
	for cause, request := range map[string]*ratelimit.Request{
		"257 descriptors: at most 256": {Descriptors: make([]ratelimit.Descriptor, 257)},
		"257 attributes: at most 256":  {Attributes: make(policy.Attributes, 257)},
		"at most 64 KiB":               {Attributes: attrs("a=" + strings.Repeat("x", 64<<10+1))},
		"has no name":                  {Usage: ratelimit.Usage{"": amount.One}},
		`"cost" is -1`:                 {Usage: ratelimit.Usage{"cost": -amount.One}},
	} {
		if _, err := r.Check(t.Context(), request); !errors.Is(err, ratelimit.ErrInvalid) || !strings.Contains(err.Error(), cause) {
			t.Errorf("got %v, want ErrInvalid with %q", err, cause)
		}
	}
	if _, err := r.Check(t.Context(), &ratelimit.Request{Domain: "other"}); !errors.Is(err, ratelimit.ErrUnknownDomain) {
		t.Errorf("got %v, want ErrUnknownDomain", err)
	}
	r.status("", "q:0")
}

func TestTooManyCountersAreNoOutage(t *testing.T) {
	policies := "domain: d\non_store_error: allow\nlimits:\n  - {name: more, key: [extra], quota: 9, per: day}\n"
	for i := range 8 {
		policies += "  - {name: q" + strconv.Itoa(i) + ", key: [user], quota: 9, per: day}\n"
	}
	reaching := func(last string) (descriptors []ratelimit.Descriptor) {
		for i := range 255 {
			descriptors = append(descriptors, ratelimit.Descriptor{Attributes: attrs("user=" + strconv.Itoa(i))})
		}
		return append(descriptors, ratelimit.Descriptor{Attributes: attrs(last)})
	}
	onEachStore(t, policies, func(t *testing.T, r *rig) {
		d, err := r.Check(t.Context(), &ratelimit.Request{Descriptors: reaching("user=last")})
		if err != nil || d.Verdict != ratelimit.Allow || d.Degraded {
			t.Fatalf("at the bound: %v, %v, degraded: %v", err, d.Verdict, d.Degraded)
		}
		past := reaching("user=last extra=1")
		d, err = r.Check(t.Context(), &ratelimit.Request{Descriptors: past})
		if err != nil || d.Verdict != ratelimit.Deny || !strings.Contains(d.Detail, "2049 counters: at most 2048") {
			t.Errorf("past it: %v, %v, %q", err, d.Verdict, d.Detail)
		}
		for i := range past {
			past[i].Usage = usage("cost=1")
		}
		if _, err := r.Report(t.Context(), &ratelimit.Report{Descriptors: past}); !errors.Is(err, ratelimit.ErrInvalid) ||
			!strings.Contains(err.Error(), "2049 counters") {
			t.Errorf("a report past it: %v", err)
		}
	})
}

func TestKeysNeverCollide(t *testing.T) {
	onEachStore(t, "{domain: d, limits: [{name: q, key: [a, b], missing: share, quota: 1, per: day}]}", func(_ *testing.T, r *rig) {
		long := strings.Repeat("x", 60_000)
		for _, key := range []string{"a=x:b:y", "a=x b=y", "a=x%3Ab%3Ay", "a=x", "b=x", "a={x}", "a=a}b", "a=" + long, "a=" + long + "y", "a=\xff", "a=\xfe"} {
			r.check(key, "allow q:1")
		}
	})
}

// Counters outlive a release, so their names and shards may never change.
func TestStoredCounterNames(t *testing.T) {
	r := newRig(t, `
domain: shop
private: [ip]
limits:
  - {name: day, key: [user], quota: 0, per: day, over: {action: throttle, rate: 1, per: minute, concurrency: 1}}
  - {name: rate, key: [user, route], rate: 5, per: minute}
  - {name: trail, key: [ip], meter: bytes, quota: 5, per: 30d, rolling: true}
  - {name: all slots, concurrency: 5}
`)
	r.check("user=a:b route=/x ip=192.0.2.7", "allow throttle by=day max=1 day:1 rate:1 trail:0 all slots:1")
	for _, want := range []string{
		"467 q:shop:day:cost:86400s:1770681600:user:a%3Ab:",
		"467 b:shop:rate:cost:60s:user:a%3Ab:route:/x:",
		"879 r:shop:trail:bytes:2592000s:ip:#584119e2c69e96edcbcabfdade1b24d5:",
		"217 s:shop:all%20slots:slots::",
		"467 b:shop:day:#throttle:60000000:user:a%3Ab:",
		"467 s:shop:day:#throttle::user:a%3Ab:",
	} {
		if !slices.Contains(r.store.written, want) {
			t.Errorf("no counter %q among %q", want, slices.DeleteFunc(slices.Clone(r.store.written), func(s string) bool { return len(s) > 100 }))
		}
	}
	if all := strings.Join(r.store.written, " "); strings.Contains(all, "192.0.2.7") {
		t.Error("a private value reached the store")
	}
}

func TestEditingANumberKeepsTheUsage(t *testing.T) {
	text := func(n int) string {
		size := strconv.Itoa(n)
		return "{domain: d, limits: [{name: q, quota: " + size + ", per: day}, {name: b, rate: " + size + ", per: day}]}"
	}
	r := newRig(t, text(2))
	r.check("| cost=2", "allow q:2 b:2")
	if err := r.SetPolicy(parse(t, text(3))); err != nil {
		t.Fatal(err)
	}
	r.check("", "allow q:3 b:3")
}

func TestExplainSaysWhy(t *testing.T) {
	r := newRig(t, "{domain: d, private: [ip], limits: [{name: a, key: [ip], quota: 1, per: day}, {name: b, key: [user], quota: 1, per: day}]}")
	request := ask("ip=192.0.2.7")
	request.Explain, request.DryRun = true, true
	e := r.expect(request, "allow a:1").Explanation
	if len(e) != 2 || e[0].Why != "" || !strings.HasPrefix(e[0].Key.Get("ip"), "hashed:") || !strings.Contains(e[1].Why, "user") {
		t.Errorf("got %+v", e)
	}
	r.status("ip=192.0.2.7", "a:0")
}
