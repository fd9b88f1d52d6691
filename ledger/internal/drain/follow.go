package drain

import (
	"context"
	"errors"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/ledger/internal/books"
	"github.com/quotaweir/quotaweir/ledger/internal/core"
	"github.com/quotaweir/quotaweir/store"
)

// Move is what billed events do to a recorded counter. It leaves no row in the backlog.
type Move struct {
	Key     store.Key
	Kind    store.Kind
	Expires time.Time
	Amount  amount.Amount
}

// Follow adds moves to what a store is given back after a loss, and restores their counters if they
// need it now. The caller then makes the moves in the store, unless that has lost its data
// since before this call, and only then commits tx, which is a system transaction.
func Follow(ctx context.Context, c *core.Core, tx pgx.Tx, moves []Move) error {
	if len(moves) == 0 {
		return nil
	}
	// Until the commit, a restore would leave these moves out.
	if err := books.HoldOffDrain(ctx, tx); err != nil {
		return err
	}
	counters := make([]counter, len(moves))
	for i, m := range moves {
		counters[i] = counter{id: idOf(m.Key, m.Expires), key: m.Key, kind: m.Kind, expires: m.Expires, used: m.Amount}
	}
	before, err := saveMoves(ctx, tx, counters, byEvents)
	if err != nil {
		return err
	}
	var total outcome
	return errors.Join(restore(ctx, c, before, &total), total.spread(ctx, tx))
}
