// Package quote is how the engine tells the ledger what some work comes to, without counting it.
package quote

import (
	"context"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/internal/tally"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/store"
)

// Func prices a report of one tenant's work at a time. It leaves out a limit that cannot be keyed or priced.
// Its errors are those of a report: ErrUnavailable means that prices are still on their way.
type Func func(ctx context.Context, attrs policy.Attributes, usage map[string]amount.Amount, at time.Time) (Quote, error)

// Quote is what a report would do.
type Quote struct {
	// Input is the report as the policy's meters see it.
	Input policy.Input
	// Lines has one for each limit that applies, even with an amount of 0.
	Lines []Line
}

// Line is what a report would do to one counter.
type Line struct {
	// Series is the same for each window of one key of one limit.
	Series uint64
	// Charge has the counter, the amount and, in Within, the limit's size. It names no backlog row.
	store.Charge
	// Start and End bound a quota's window. For a rolling one, End is when the amount leaves.
	Start, End time.Time
	// Expires is when a quota's counter, or a rolling amount, may be forgotten.
	Expires time.Time
	// Row says whose usage it is, and names a counter only if that is to be restored after a loss.
	Row      tally.Name
	Recorded bool
}
