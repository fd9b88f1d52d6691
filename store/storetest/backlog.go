package storetest

import (
	"fmt"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/store"
)

var backlogCases = []testCase{
	{name: "a tally splits the move at its limit", spread: true, run: func(f *fixture) {
		other := f.window("other", 1, one)
		for _, c := range []store.Charge{f.window("w", 0, 0), f.rolling("r", 0, 0, time.Hour), f.bucket("b", 0, 0, 0, time.Hour)} {
			c.Tally, c.Within, c.Ceiling = "row", 20*one, 40*one
			for _, step := range [][3]amount.Amount{
				{16 * one, 16 * one, 0}, {5*one + 1, 4 * one, one + 1}, {2 * one, 0, 2 * one},
				{-4 * one, -one + 1, -3*one - 1}, {-99 * one, -19*one - 1, 0},
			} {
				c.Amount = step[0]
				f.admit(c, other)
				f.same(f.drain(), sums{"row": {step[1], step[2]}})
			}
		}
	}},
	{name: "only what is charged is tallied", spread: true, run: func(f *fixture) {
		tallied := func(mode store.Mode, name string, ceiling amount.Amount) store.Charge {
			return with(f.window(name, one, ceiling), func(c *store.Charge) { c.Mode, c.Tally, c.Within = mode, name, amount.Unlimited })
		}
		f.refuse(tallied(store.Required, "a", one), tallied(store.Required, "b", 0), tallied(store.Regardless, "c", one))
		f.admit(tallied(store.Optional, "d", 0), tallied(store.Optional, "e", one))
		f.same(f.drain(), sums{"c": {one, 0}, "e": {one, 0}})
	}},
	{name: "a late amount is tallied whole", spread: true, run: func(f *fixture) {
		for _, a := range []amount.Amount{5*one + 1, -2*one - 1} {
			late := with(f.rolling("r", a, 9*one, 0), func(c *store.Charge) { c.Tally = "row" })
			f.admit(late, f.window("w", 1, one))
			f.holds(late, 0)
			f.same(f.drain(), sums{"row": {a, 0}})
		}
	}},
	{name: "rows stop at the largest amount", run: func(f *fixture) {
		row := store.Row{Name: "row", Within: amount.Max - 1, Past: -amount.Max + 1}
		f.must(f.store.Note(f.Context(), row, row))
		f.same(f.drain(), sums{"row": {amount.Max, -amount.Max}})
	}},
	{name: "a batch comes back until it is acknowledged", run: func(f *fixture) {
		f.must(f.store.Note(f.Context()))
		f.same(len(f.batches()), 0)
		f.must(f.store.Note(f.Context(), store.Row{Name: "id", Within: 1}, store.Row{Name: "b", Past: 2}, store.Row{Name: "id", Within: 3}))
		first := f.batches()
		f.same(len(first), 1)
		f.must(f.store.Note(f.Context(), store.Row{Name: "id", Within: 10}))
		f.must(f.store.Ack(f.Context(), "no such batch"))
		f.same(f.batches()[0], first[0])

		f.must(f.store.Ack(f.Context(), first[0].ID))
		second := f.batches()
		f.same(second[0].ID != first[0].ID, true)
		f.must(f.store.Ack(f.Context(), first[0].ID))
		f.same(sums{}.add(first), sums{"id": {4, 0}, "b": {0, 2}})
		f.same(f.drain(), sums{"id": {10, 0}})
	}},
	{name: "a large backlog is drained whole", run: func(f *fixture) {
		want, rows := sums{}, make([]store.Row, 3000)
		for i := range rows {
			rows[i] = store.Row{Name: fmt.Sprint("row", i), Within: amount.Amount(i + 1)}
			want[rows[i].Name] = [2]amount.Amount{rows[i].Within}
		}
		f.must(f.store.Note(f.Context(), rows...))
		f.same(f.drain(), want)
	}},
	{name: "draining beside charges loses and doubles nothing", spread: true, run: func(f *fixture) {
		done := make(chan struct{})
		go func() {
			defer close(done)
			for range 10 {
				f.race(30, func(i int) store.Op {
					c := with(f.window(fmt.Sprint(i%5), one, amount.Unlimited), func(c *store.Charge) { c.Tally = "row" })
					return store.Op{Charges: []store.Charge{c}}
				})
			}
		}()
		defer func() { <-done }()
		var total amount.Amount
		for running := true; running; total += f.drain()["row"][1] {
			select {
			case <-done:
				running = false
			default:
			}
		}
		f.same(total, 300*one)
	}},
}

// sums are each row's Within and Past.
type sums map[string][2]amount.Amount

func (s sums) add(batches []store.Batch) sums {
	for _, batch := range batches {
		for _, row := range batch.Rows {
			s[row.Name] = [2]amount.Amount{s[row.Name][0] + row.Within, s[row.Name][1] + row.Past}
		}
	}
	return s
}

func (f *fixture) batches() []store.Batch {
	f.Helper()
	batches, err := f.store.Drain(f.Context())
	f.must(err)
	return batches
}

// drain acknowledges the sealed batches and those behind them.
func (f *fixture) drain() sums {
	f.Helper()
	total := sums{}
	for range 2 {
		batches := f.batches()
		total.add(batches)
		for _, batch := range batches {
			f.must(f.store.Ack(f.Context(), batch.ID))
		}
	}
	return total
}
