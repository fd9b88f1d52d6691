package storetest

import (
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/store"
)

var recordCases = []testCase{
	{name: "a repeat gets the first answer", spread: true, run: func(f *fixture) {
		all := []store.Charge{
			f.window("w", one, 2*one), f.rolling("r", one, 9*one, 3*time.Hour),
			f.bucket("b", one, 9*one, one, 7*time.Hour), f.slot("s", "a", one, 9*one), f.window("zero", 0, one),
		}
		f.admit(all...)
		f.pass(time.Second)
		first := f.apply(store.Applied, store.Op{Charges: all, Once: f.record("once", "first")})
		f.pass(time.Minute)
		want := store.Result{Outcome: store.Replayed, Levels: first.Levels, Memo: []byte("first")}
		f.same(f.apply(store.Replayed, store.Op{Charges: all, Once: f.record("once", "second"), Put: f.record("put", "x")}), want)
		f.same(f.apply(store.Replayed, store.Op{Charges: all[:1], Once: f.record("once", "third"), DryRun: true}), want)
		f.holds(all[0], 2*one)
		f.holds(all[1], 2*one)
		f.same(f.get("put"), []byte(nil))
	}},
	{name: "a repeat counts again once its record has expired", spread: true, run: func(f *fixture) {
		op := store.Op{Charges: []store.Charge{f.rolling("r", one, 9*one, 3*time.Hour)}, Once: f.record("once", "")}
		f.apply(store.Applied, op)
		f.pass(time.Hour - time.Microsecond)
		f.same(f.apply(store.Replayed, op).Memo, []byte(nil))
		f.pass(slack + time.Microsecond)
		f.apply(store.Applied, op)
		f.holds(op.Charges[0], 2*one)
	}},
	{name: "a refusal is not remembered", spread: true, run: func(f *fixture) {
		op := store.Op{Charges: []store.Charge{f.window("a", one, one), f.window("b", one, 0)}, Once: f.record("once", ""), Put: f.record("put", "x")}
		f.apply(store.Refused, op)
		f.same(f.get("put"), []byte(nil))
		op.Charges[1].Ceiling = one
		f.apply(store.Applied, op)
		f.holds(op.Charges[0], one)
	}},
	{name: "a record is taken once", spread: true, run: func(f *fixture) {
		w, put := f.window("w", 5*one, 9*one), f.record("put", "\x00value")
		settle := store.Op{Charges: []store.Charge{f.window("w", -2*one, 0), inMode(store.Regardless, f.window("x", one, one))}, Take: &put.Key}
		f.apply(store.Gone, settle)
		f.apply(store.Applied, store.Op{Charges: []store.Charge{w}, Put: put})
		f.same(f.get("put"), put.Value)
		f.apply(store.Applied, settle)
		f.same(f.apply(store.Gone, settle).Levels, []store.Level{{Used: 3 * one}, {Used: one}})
		f.holds(settle.Charges[1], one)
		f.same(f.get("put"), put.Value)
		f.pass(store.TakenTTL)
		f.same(f.get("put"), []byte(nil))
		f.apply(store.Gone, settle)
	}},
	{name: "a refused op takes nothing", spread: true, run: func(f *fixture) {
		put := f.record("put", "x")
		f.apply(store.Applied, store.Op{Put: put})
		f.apply(store.Refused, store.Op{Charges: []store.Charge{f.window("w", one, 0)}, Take: &put.Key})
		f.apply(store.Applied, store.Op{Take: &put.Key, DryRun: true})
		f.apply(store.Applied, store.Op{Take: &put.Key})
	}},
	{name: "a repeat of a take is replayed", spread: true, run: func(f *fixture) {
		put := f.record("put", "x")
		f.apply(store.Applied, store.Op{Put: put})
		op := store.Op{Charges: []store.Charge{f.window("w", one, amount.Unlimited)}, Take: &put.Key, Once: f.record("once", "memo")}
		f.apply(store.Applied, op)
		f.apply(store.Replayed, op)
		f.holds(op.Charges[0], one)
	}},
	{name: "a record expires", run: func(f *fixture) {
		put := f.record("put", "x")
		f.apply(store.Applied, store.Op{Put: put})
		put.Value[0] = 'y'
		f.pass(time.Hour - time.Microsecond)
		f.same(f.get("put"), []byte("x"))
		f.pass(slack + time.Microsecond)
		f.same(f.get("put"), []byte(nil))
		f.apply(store.Gone, store.Op{Take: &put.Key})
	}},
}

func (f *fixture) get(name string) []byte {
	f.Helper()
	value, err := f.store.Get(f.Context(), f.key(name))
	f.must(err)
	return value
}
