package charge

import (
	"context"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/store"
)

// AwaitRequests drains the backlog if requests that still wait there may decide whether some
// versions pass a quota. It gives up quietly: events are taken while the store is away.
func (t *Tariff) AwaitRequests(ctx context.Context, versions []*Version) {
	op := &store.Op{Now: t.Now(), DryRun: true}
	index := map[string]int{}
	for _, v := range versions {
		for i := range v.quote.Lines {
			line := &v.quote.Lines[i]
			if line.Row.CounterKind == 0 || line.Amount == 0 {
				continue
			}
			if at, seen := index[line.Key.Name]; seen {
				op.Charges[at].Amount = op.Charges[at].Amount.Add(line.Amount)
			} else {
				index[line.Key.Name], op.Charges = len(op.Charges), append(op.Charges, line.Charge)
			}
		}
	}
	for charges := range slices.Chunk(op.Charges, chargesAtOnce) {
		behind, err := t.booksAreBehind(ctx, &store.Op{Now: op.Now, DryRun: true, Charges: charges})
		if behind {
			err = t.Drain(ctx)
		}
		if err != nil {
			t.Log.DebugContext(ctx, "events are billed without the latest requests", "tenant", t.tenant, "error", err)
		}
		if behind || err != nil {
			return
		}
	}
}

// booksAreBehind reports whether op would pass a quota whose total in the books is below both it and its counter.
func (t *Tariff) booksAreBehind(ctx context.Context, op *store.Op) (bool, error) {
	result, err := t.Store.Apply(ctx, op)
	if err != nil {
		return false, err
	}
	var names [][]byte
	least := map[string]amount.Amount{}
	for i, c := range op.Charges {
		if used := result.Levels[i].Used; used > 0 && used.Add(c.Amount) > c.Within {
			names, least[c.Key.Name] = append(names, []byte(c.Key.Name)), min(used, c.Within)
		}
	}
	if len(names) == 0 {
		return false, nil
	}
	totals := map[string]*total{}
	err = t.DB.System(ctx, func(tx pgx.Tx) error {
		rows, _ := tx.Query(ctx, `SELECT name, `+totalOf+` FROM unnest($2::bytea[]) AS c (name)`, op.Now, names)
		return scanTotals(rows, totals)
	})
	for name, sum := range totals {
		if sum.above(least[name]) < 0 {
			return true, err
		}
	}
	return false, err
}
