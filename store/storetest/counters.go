package storetest

import (
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/store"
)

var counterCases = []testCase{
	{name: "a window fills exactly", run: func(f *fixture) {
		f.same(f.admit(f.window("w", one/10, 3*one/10)), []store.Level{{}})
		f.refuse(f.window("w", 2*one/10+1, 3*one/10))
		f.same(f.admit(f.window("w", 2*one/10, 3*one/10)), []store.Level{{Used: one / 10}})
		f.same(f.refuse(f.window("w", 0, 3*one/10)), []store.Level{{Used: 3 * one / 10}})
		f.admit(f.window("w", 0, 3*one/10+1))
		f.holds(f.window("w", 0, 0), 3*one/10)
	}},
	{name: "the largest amounts keep their millionths", run: func(f *fixture) {
		f.admit(f.window("w", amount.Max-2, amount.Max))
		f.refuse(f.window("w", 3, amount.Max))
		f.admit(f.window("w", 1, amount.Max))
		f.holds(f.window("w", 0, 0), amount.Max-1)
		f.admit(f.window("w", amount.Max, amount.Unlimited))
		f.holds(f.window("w", 0, 0), amount.Max)
	}},
	{name: "a window is kept for its longest time to live", run: func(f *fixture) {
		w := f.window("w", one, amount.Unlimited)
		f.admit(w)
		f.admit(with(w, func(c *store.Charge) { c.TTL = time.Minute }))
		f.pass(time.Hour - time.Microsecond)
		f.holds(w, 2*one)
		f.pass(slack + time.Microsecond)
		f.holds(w, 0)
		f.admit(w)
		f.holds(w, one)
	}},
	{name: "a refund always fits and stops at zero", run: func(f *fixture) {
		for _, c := range []store.Charge{f.window("w", 0, 0), f.rolling("r", 0, 0, time.Hour), f.bucket("b", 0, 0, one, time.Hour)} {
			for _, step := range [][2]amount.Amount{{-one, 0}, {5 * one, 5 * one}, {-one - 1, 4*one - 1}, {-amount.Max, 0}, {one, one}} {
				if c.Amount, c.Ceiling = step[0], 0; c.Amount > 0 {
					c.Ceiling = 5 * one
				}
				f.admit(c)
				f.holds(c, step[1])
			}
		}
	}},
	{name: "rolling amounts leave when they said", run: func(f *fixture) {
		f.admit(f.rolling("r", 2*one, 10*one, 2*time.Minute))
		f.admit(f.rolling("r", 3*one, 10*one, time.Minute))
		f.admit(f.rolling("r", 4*one, 10*one, 2*time.Minute))
		f.pass(time.Minute - time.Microsecond)
		f.same(f.refuse(f.rolling("r", 2*one, 10*one, 3*time.Minute)), []store.Level{{Used: 9 * one, Leaving: []store.Departure{
			{After: time.Microsecond, Amount: 3 * one}, {After: time.Minute + time.Microsecond, Amount: 6 * one},
		}}})
		f.pass(time.Microsecond)
		f.admit(f.rolling("r", 2*one, 10*one, 3*time.Minute))
		f.pass(time.Minute)
		f.holds(f.rolling("r", 0, 0, 0), 2*one)
	}},
	{name: "a rolling refund takes only from its own part", run: func(f *fixture) {
		f.admit(f.rolling("r", 2*one, 10*one, time.Minute))
		f.admit(f.rolling("r", 3*one, 10*one, 2*time.Minute))
		f.admit(f.rolling("r", -4*one, 10*one, time.Minute))
		f.admit(f.rolling("r", -one, 10*one, 5*time.Minute))
		f.admit(f.rolling("r", one, 10*one, 0))
		f.same(f.level(f.rolling("r", 0, 0, 0)).Leaving, []store.Departure{{After: 2 * time.Minute, Amount: 3 * one}})
	}},
	{name: "a bucket loses nothing to rounding", run: func(f *fixture) {
		// Each step drains a third of a millionth, which only the carry can keep.
		b := f.bucket("b", 1, amount.Unlimited, one, 3*time.Second)
		f.admit(with(b, func(c *store.Charge) { c.Amount = one }))
		for range 31 {
			f.pass(time.Microsecond)
			f.admit(b)
		}
		f.same(f.level(b), store.Level{Used: one + 31 - 10, Carry: 1_000_000})
	}},
	{name: "a bucket is exact at the extremes", run: func(f *fixture) {
		const decade = 3650 * 24 * time.Hour
		b := f.bucket("b", amount.Max, amount.Max, amount.Max-1, decade)
		f.admit(b)
		f.pass(decade)
		f.same(f.level(b), store.Level{Used: 1})
		f.pass(time.Microsecond)
		f.same(f.level(b), store.Level{})
	}},
	{name: "a bucket fits again when its level says", run: func(f *fixture) {
		b := f.bucket("b", one, one, 7*one, time.Minute)
		f.admit(b)
		f.pass(time.Second)
		f.pass(f.refuse(b)[0].Drained(0, b.Rate, b.Per) - time.Microsecond)
		f.refuse(b)
		f.pass(time.Microsecond)
		f.admit(b)
	}},
	{name: "a bucket does not drain the same time twice", run: func(f *fixture) {
		b := f.bucket("b", 10*one, amount.Unlimited, one, time.Second)
		f.admit(b)
		f.pass(-5 * time.Second)
		f.same(f.admit(b), []store.Level{{Used: 10 * one}})
		f.pass(6 * time.Second)
		// It may wait for its clock to catch up, or go on draining.
		if used := f.level(b).Used; used != 19*one && used != 14*one {
			f.Fatalf("the bucket holds %v, want 14 or 19", used)
		}
	}},
	{name: "a bucket with no rate keeps its level", run: func(f *fixture) {
		b := f.bucket("b", 3*one, amount.Unlimited, 0, time.Second)
		f.admit(b)
		f.pass(5 * 365 * 24 * time.Hour)
		f.admit(b)
		f.pass(time.Second)
		b.Rate = 2 * one
		f.holds(b, 4*one)
	}},
	{name: "slots are freed by their holders", run: func(f *fixture) {
		f.admit(f.slot("s", "a", one, 2*one))
		f.admit(f.slot("s", "a", one, 2*one))
		f.admit(f.slot("s", "b", one, 2*one))
		f.refuse(f.slot("s", "c", one, 2*one))
		f.admit(f.slot("s", "c", -one, 2*one))
		f.refuse(f.slot("s", "c", one, 2*one))
		f.admit(f.slot("s", "a", -one, 2*one))
		f.admit(f.slot("s", "a", -one, 2*one))
		f.holds(f.slot("s", "", 0, 0), one)
	}},
	{name: "slots say when enough leases end", run: func(f *fixture) {
		for _, holder := range []string{"a", "b", "c"} {
			f.admit(f.slot("s", holder, one, 3*one))
			f.pass(10 * time.Second)
		}
		f.same(f.level(f.slot("s", "d", one, 9*one)).Leaving, []store.Departure{{After: 30 * time.Second, Amount: one}})
		f.same(f.refuse(f.slot("s", "d", one, 2*one))[0].Leaving, []store.Departure{{After: 40 * time.Second, Amount: 2 * one}})
		f.same(f.refuse(f.slot("s", "d", one, 0))[0].Left(-one), store.Never)
		f.pass(40*time.Second - time.Microsecond)
		f.refuse(f.slot("s", "d", one, 2*one))
		f.pass(time.Microsecond)
		f.admit(f.slot("s", "d", one, 2*one))
	}},
}
