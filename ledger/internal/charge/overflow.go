package charge

import (
	"context"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/ledger/internal/core"
	"github.com/quotaweir/quotaweir/ratelimit"
)

// overflowed is the level from which a counter may have stopped at [amount.Max].
// It lies below that, because buckets drain and reservations settle meanwhile.
const overflowed = amount.Max / 9 * 8

// deliver sends a report, but refunds no meter whose counter has overflowed. That
// counter took only part of the charge, so the refund would erase other usage.
func deliver(ctx context.Context, c *core.Core, tenant string, r *ratelimit.Report) error {
	if r.Refund {
		nothing := make(ratelimit.Usage, len(r.Usage))
		for meter := range r.Usage {
			nothing[meter] = 0
		}
		levels, err := c.Engine.Report(ctx, &ratelimit.Report{Domain: r.Domain, Attributes: r.Attributes, Usage: nothing, At: r.At, Partial: true})
		if err != nil {
			return err
		}
		for _, s := range levels.Limits {
			if s.Used >= overflowed && r.Usage[s.Limit.Meter] > 0 {
				r.Usage[s.Limit.Meter] = 0
				c.Log.ErrorContext(ctx, "a counter has overflowed, so a replaced event stays in it: reset the counter", "tenant", tenant, "limit", s.Limit.Name)
			}
		}
	}
	_, err := c.Engine.Report(ctx, r)
	return err
}
