package storetest

import (
	"fmt"
	"sync"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/store"
)

var raceCases = []testCase{
	{name: "racing ops admit exactly the ceiling", spread: true, run: func(f *fixture) {
		charges := func(i int) []store.Charge {
			all := []store.Charge{
				f.window("tight", one, 100*one), f.bucket("b", one, 999*one, one, time.Hour),
				f.rolling("r", one, 999*one, time.Hour), f.slot("s", fmt.Sprint(i), one, 999*one),
			}
			all[1].Tally, all[1].Within = "row", amount.Max
			return all
		}
		outcomes := f.race(300, func(i int) store.Op { return store.Op{Charges: charges(i)} })
		f.same(outcomes, map[store.Outcome]int{store.Applied: 100, store.Refused: 200})
		for _, c := range charges(0) {
			f.holds(c, 100*one)
		}
		f.same(f.drain(), sums{"row": {100 * one, 0}})
	}},
	{name: "racing repeats charge once", spread: true, run: func(f *fixture) {
		charges := []store.Charge{f.window("a", one, 5*one), f.window("b", one, 5*one), f.window("c", one, amount.Unlimited)}
		charges[0].Tally = "row"
		outcomes := f.race(100, func(i int) store.Op {
			return store.Op{Charges: charges, Once: f.record(fmt.Sprint("once", i%5), "")}
		})
		f.same(outcomes, map[store.Outcome]int{store.Applied: 5, store.Replayed: 95})
		for _, c := range charges {
			f.holds(c, 5*one)
		}
		f.same(f.drain(), sums{"row": {0, 5 * one}})
	}},
	{name: "racing repeats of different amounts get the answer that was charged", spread: true, run: func(f *fixture) {
		for round := range 10 {
			charges := func(a amount.Amount) []store.Charge {
				all := []store.Charge{f.window(fmt.Sprint("a", round), a, 9*one), f.window(fmt.Sprint("b", round), a, 99*one)}
				if all[0].Tally = "row"; round%2 == 0 {
					all = append(all, f.window(fmt.Sprint("c", round), a, amount.Unlimited))
				}
				return all
			}
			copyOf := func(i int) store.Op {
				a := amount.Amount(1+i) * one
				return store.Op{Charges: charges(a), Once: f.record(fmt.Sprint("once", round), a.String())}
			}
			f.same(f.race(12, copyOf)[store.Applied], 1)
			charged, err := amount.Parse(string(f.apply(store.Replayed, copyOf(0)).Memo))
			f.must(err)
			for _, c := range charges(0) {
				f.holds(c, charged)
			}
			f.same(f.drain(), sums{"row": {0, charged}})
		}
	}},
	{name: "racing repeats that are refused charge nothing", spread: true, run: func(f *fixture) {
		charges := []store.Charge{f.window("a", one, one), f.window("b", one, 0)}
		outcomes := f.race(50, func(int) store.Op { return store.Op{Charges: charges, Once: f.record("once", "")} })
		f.same(outcomes, map[store.Outcome]int{store.Refused: 50})
		f.holds(charges[0], 0)
	}},
	{name: "racing takes settle once", spread: true, run: func(f *fixture) {
		put := f.record("put", "x")
		f.apply(store.Applied, store.Op{Charges: []store.Charge{f.window("a", 9*one, 9*one)}, Put: put})
		charges := []store.Charge{f.window("a", -one, amount.Unlimited), f.window("b", one, amount.Unlimited)}
		outcomes := f.race(50, func(int) store.Op { return store.Op{Charges: charges, Take: &put.Key} })
		f.same(outcomes, map[store.Outcome]int{store.Applied: 1, store.Gone: 49})
		f.holds(charges[0], 8*one)
		f.holds(charges[1], one)
	}},
	{name: "racing takes of different amounts settle at one of them", spread: true, run: func(f *fixture) {
		for round := range 20 {
			put := f.record(fmt.Sprint("put", round), "x")
			f.apply(store.Applied, store.Op{Put: put})
			charges := func(a amount.Amount, turn int) (all []store.Charge) {
				for i := range 6 {
					all = append(all, f.window(fmt.Sprint(round, "/", (i+turn)%6), a, amount.Unlimited))
				}
				return all
			}
			f.race(12, func(i int) store.Op { return store.Op{Charges: charges(amount.Amount(1+i)*one, i), Take: &put.Key} })
			levels := f.apply(store.Gone, store.Op{Charges: charges(one, 0), Take: &put.Key}).Levels
			f.same(levels[0].Used >= one && levels[0].Used <= 12*one, true)
			for _, level := range levels {
				f.same(level.Used, levels[0].Used)
			}
		}
	}},
}

// race applies n ops at once, and counts their outcomes.
func (f *fixture) race(n int, build func(i int) store.Op) map[store.Outcome]int {
	var (
		wg       sync.WaitGroup
		mu       sync.Mutex
		outcomes = map[store.Outcome]int{}
	)
	for i := range n {
		wg.Go(func() {
			op := build(i)
			op.Now = f.now()
			result, err := f.store.Apply(f.Context(), &op)
			if err != nil {
				f.Error(err)
			}
			mu.Lock()
			defer mu.Unlock()
			outcomes[result.Outcome]++
		})
	}
	wg.Wait()
	return outcomes
}
