package storetest

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/store"
)

var opCases = []testCase{
	{name: "a refused op charges nothing", spread: true, run: func(f *fixture) {
		all := []store.Charge{
			f.window("w", one, 9*one), f.rolling("r", one, 9*one, time.Hour), f.bucket("b", one, 9*one, one, time.Hour),
			f.slot("s", "a", one, 9*one), f.window("free", one, amount.Unlimited), f.window("tight", one, one),
		}
		f.admit(all...)
		for _, all[3].Holder = range []string{"b", "a"} {
			for i, level := range f.refuse(all...) {
				f.same(level.Used, one)
				f.holds(all[i], one)
			}
		}
	}},
	{name: "modes", spread: true, run: func(f *fixture) {
		required, optional := f.window("required", one, 2*one), inMode(store.Optional, f.window("optional", one, one))
		regardless := inMode(store.Regardless, f.window("regardless", one, 3*one))
		f.admit(required, optional, regardless)
		f.admit(required, optional, regardless)
		f.holds(optional, one)
		optional.Ceiling = 9 * one
		f.refuse(required, optional, regardless)
		required.Ceiling = 9 * one
		f.refuse(required, optional, regardless)
		f.holds(required, 2*one)
		f.holds(optional, one)
		f.holds(regardless, 4*one)
	}},
	{name: "a dry run writes nothing", spread: true, run: func(f *fixture) {
		a, b := f.window("a", one, one), inMode(store.Regardless, f.window("b", one, one))
		a.Tally = "row"
		op := store.Op{Charges: []store.Charge{a, b}, DryRun: true, Once: f.record("once", "x"), Put: f.record("put", "y")}
		f.apply(store.Applied, op)
		f.apply(store.Applied, op)
		f.same(f.get("put"), []byte(nil))
		f.same(f.drain(), sums{})
		f.admit(a)
		f.apply(store.Refused, op)
		f.holds(b, 0)
	}},
	{name: "an empty op is applied", run: func(f *fixture) { f.same(len(f.admit()), 0) }},
	{name: "an ended context charges nothing", spread: true, run: func(f *fixture) {
		ctx, cancel := context.WithCancel(f.Context())
		cancel()
		_, err := f.store.Apply(ctx, &store.Op{Charges: []store.Charge{f.window("a", one, one), f.window("b", one, one)}})
		f.same(errors.Is(err, context.Canceled) && !errors.Is(err, store.ErrUncertain), true)
		f.holds(f.window("a", 0, 0), 0)
	}},
	{name: "a bad op fails and charges nothing", spread: true, run: func(f *fixture) {
		good := f.window("good", one, one)
		f.admit(f.window("taken", one, one))
		for name, bad := range map[string]store.Charge{
			"no kind":       {Key: f.key("bad")},
			"unknown mode":  inMode(9, f.window("bad", one, one)),
			"huge amount":   f.window("bad", amount.Max+1, amount.Unlimited),
			"no period":     f.bucket("bad", one, one, one, 0),
			"negative rate": f.bucket("bad", one, one, -one, time.Second),
			"no such shard": with(good, func(c *store.Charge) { c.Key.Shard = store.Shards }),
			"the same key":  good,
			"another kind":  f.bucket("taken", one, one, one, time.Second),
		} {
			_, err := f.store.Apply(f.Context(), &store.Op{Now: f.now(), Charges: []store.Charge{good, bad}})
			if err == nil || errors.Is(err, store.ErrUncertain) {
				f.Fatalf("%s: error %v, want a certain one", name, err)
			}
			f.holds(good, 0)
		}
	}},
	{name: "awkward names collide with nothing", spread: true, run: func(f *fixture) {
		long := strings.Repeat("x", 60_000)
		names := []string{"", "a}b", "a", "{x}", "x", "{}", "}{", "*", "[a]", `\`, "\x00", "\xff\r\n", "backlog", "!backlog", long, long + "y"}
		charges := make([]store.Charge, len(names))
		for i, name := range names {
			charges[i] = f.window(name, amount.Amount(i+1), amount.Unlimited)
			charges[i].Tally = "=" + name
		}
		f.admit(charges...)
		rows := f.drain()
		for i, c := range charges {
			f.holds(c, amount.Amount(i+1))
			f.same(f.scan(c)[c.Key].Level.Used, amount.Amount(i+1))
			f.same(rows[c.Tally][1], amount.Amount(i+1))
		}
		f.same(len(f.scan(f.window("*", 0, 0))), 1)
		f.holds(with(charges[2], func(c *store.Charge) { c.Key.Shard++ }), 0)
	}},
	{name: "delete forgets", spread: true, run: func(f *fixture) {
		a, b, c := f.window("a", one, one), f.slot("b", "h", one, one), f.window("c", one, one)
		f.admit(a, b, c)
		f.must(f.store.Delete(f.Context()))
		f.must(f.store.Delete(f.Context(), a.Key, b.Key, f.key("never")))
		f.admit(a, b)
		f.refuse(c)
	}},
	{name: "scan finds each live counter once", spread: true, run: func(f *fixture) {
		want := map[store.Key]store.Counter{}
		var charges []store.Charge
		for i := range 700 {
			c := f.window(fmt.Sprint("in/", i), amount.Amount(i+1), amount.Unlimited)
			charges = append(charges, c)
			want[c.Key] = store.Counter{Key: c.Key, Level: store.Level{Used: c.Amount + 1}, FirstSeen: start}
		}
		f.admit(charges...)
		f.admit(f.window("out/1", one, one), with(f.window("in/old", one, one), func(c *store.Charge) { c.TTL = time.Second }))
		f.pass(time.Minute)
		for i := range charges {
			charges[i].Amount = 1
		}
		f.admit(charges...)
		f.same(f.scan(f.window("in/", 0, 0)), want)
		for _, err := range f.store.Scan(f.Context(), f.window("in/", 0, 0), f.now()) {
			f.must(err)
			break // Stopping early must be safe.
		}
	}},
	{name: "scan reads every kind as a charge would", run: func(f *fixture) {
		all := []store.Charge{f.bucket("b", 5*one, 9*one, one, 7*time.Second), f.rolling("r", one, 9*one, time.Hour), f.slot("s", "h", one, 9*one)}
		f.admit(all...)
		f.pass(10 * time.Second)
		for _, c := range all {
			f.same(f.scan(c), map[store.Key]store.Counter{c.Key: {Key: c.Key, Level: f.level(c), FirstSeen: start}})
		}
		f.pass(time.Hour)
		for _, c := range all {
			f.same(len(f.scan(c)), 0)
		}
	}},
}

func (f *fixture) scan(like store.Charge) map[store.Key]store.Counter {
	f.Helper()
	found := map[store.Key]store.Counter{}
	for c, err := range f.store.Scan(f.Context(), like, f.now()) {
		f.must(err)
		if _, twice := found[c.Key]; twice {
			f.Fatalf("scan gave %v twice", c.Key)
		}
		c.FirstSeen = c.FirstSeen.UTC()
		found[c.Key] = c
	}
	return found
}
