package suggest

import (
	"context"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"

	quotaweirv1 "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/ledger/internal/core"
	"github.com/quotaweir/quotaweir/policy"
)

// EnableFeature suggests the first later plan that has a feature which the tenant was refused.
func EnableFeature(ctx context.Context, c *core.Core, tx pgx.Tx, domain *policy.Domain, id, feature string) error {
	tenant, err := c.Tenant(ctx, tx, id)
	if err != nil {
		return err
	}
	current := core.PlanOf(domain, tenant.Plan)
	later := laterPlans(domain, current)
	at := slices.IndexFunc(later, func(p policy.Plan) bool { return slices.Contains(gained(current, &p, tenant), feature) })
	if at < 0 {
		return nil
	}
	now, target := c.Now(), &later[at]
	var refusals int64
	err = tx.QueryRow(ctx, `SELECT coalesce(sum(requests), 0)::bigint FROM feature_refusals WHERE tenant = $1 AND feature = $2 AND at > $3`,
		id, feature, now.AddDate(0, 0, -30)).Scan(&refusals)
	if err != nil {
		return err
	}
	return put(ctx, tx, &quotaweirv1.Suggestion{
		Tenant: id, Kind: enableFeature, TargetPlan: target.Name,
		Rationale: fmt.Sprintf("Plan %s lacks the feature %s. Requests refused for it in 30 days: %d. Plan %s is the first that has it.",
			current.Name, feature, refusals, target.Name),
		Diffs: &quotaweirv1.SuggestionDiffs{CurrentPlan: current.Name, Feature: feature, FeaturesGained: gained(current, target, tenant)},
	}, feature, now)
}
