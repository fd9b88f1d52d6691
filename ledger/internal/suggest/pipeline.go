package suggest

import (
	"context"
	"errors"
	"fmt"
	"math"

	"github.com/jackc/pgx/v5"

	"github.com/quotaweir/quotaweir/amount"
	quotaweirv1 "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/ledger/internal/core"
	"github.com/quotaweir/quotaweir/ledger/internal/db"
	"github.com/quotaweir/quotaweir/ratelimit"
)

// TunePipeline names the agent type, if there is one, whose events make up over half of what a budget has counted.
func TunePipeline(ctx context.Context, c *core.Core, tx pgx.Tx, tenant, budget string, s *ratelimit.Status) error {
	var (
		agentType string
		top, all  db.Amount
	)
	err := tx.QueryRow(ctx, `
		SELECT agent_type, used, sum(used) OVER () FROM (
			SELECT agent_type, sum((charged -> $3::text)::numeric) AS used FROM events
			WHERE tenant = $1 AND at >= $4 AND at < $5 AND charged ? $3::text
				AND (SELECT scope FROM budgets WHERE tenant = $1 AND name = $2) IN ('', scope)
			GROUP BY agent_type
		) AS by_type ORDER BY used DESC LIMIT 1`, tenant, budget, s.Limit.Meter, s.WindowStart, s.ResetAt).Scan(&agentType, &top, &all)
	if errors.Is(err, pgx.ErrNoRows) {
		return nil
	}
	// Requests count towards the budget too, and events may have arrived since it was read.
	used := max(s.Used, amount.Amount(all))
	if err != nil || amount.Amount(top) <= used/2 {
		return err
	}
	share := math.Round(top.Float()/used.Float()*1e4) / 1e4
	l := limit{name: s.Limit.Name, meter: s.Limit.Meter, used: used, size: s.Terms.Size}
	return put(ctx, tx, &quotaweirv1.Suggestion{
		Tenant: tenant, Kind: tunePipeline,
		Rationale: fmt.Sprintf("Agents of type %s used %v of the %v %s (%.0f%%) counted against the budget %s, which allows %v.",
			agentType, amount.Amount(top), used, l.meter, 100*share, budget, l.size),
		Diffs: &quotaweirv1.SuggestionDiffs{AgentType: agentType, Share: share, Caps: []*quotaweirv1.CapDiff{l.diff("")}},
	}, budget+" "+agentType, c.Now())
}
