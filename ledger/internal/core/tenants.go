package core

import (
	"cmp"
	"context"
	"errors"
	"maps"

	"github.com/jackc/pgx/v5"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/internal/account"
	"github.com/quotaweir/quotaweir/ledger/internal/rpc"
	"github.com/quotaweir/quotaweir/policy"
)

// CycleColumns are the columns of tenants for an account's Timezone, Weekly, Anchor and Cycles.
const CycleColumns = `timezone, cycle = 'week', to_char(cycle_anchor, 'YYYY-MM-DD'), cycles`

// Tenants returns those of the tenants that exist, sorted by id, as they are published.
func (c *Core) Tenants(ctx context.Context, tx pgx.Tx, ids []string) ([]*account.Tenant, error) {
	rows, _ := tx.Query(ctx, `SELECT id, coalesce(org, ''), plan, plan_values, `+CycleColumns+`
		FROM tenants WHERE id = ANY($1) ORDER BY id`, ids)
	tenants, err := pgx.CollectRows(rows, func(row pgx.CollectableRow) (*account.Tenant, error) {
		t := new(account.Tenant)
		var values map[string]string
		err := row.Scan(&t.ID, &t.Org, &t.Plan, &values, &t.Timezone, &t.Weekly, &t.Anchor, &t.Cycles)
		if err == nil {
			t.Values, err = ParseValues(values)
		}
		return t, err
	})
	if err != nil || len(tenants) == 0 {
		return nil, err
	}
	for _, amend := range c.Amend {
		if err := amend(ctx, tx, tenants); err != nil {
			return nil, err
		}
	}
	return tenants, nil
}

// Schedule returns a tenant's cycles, or pgx.ErrNoRows.
func Schedule(ctx context.Context, tx pgx.Tx, tenant string) (account.Schedule, error) {
	var t account.Tenant
	err := tx.QueryRow(ctx, `SELECT `+CycleColumns+` FROM tenants WHERE id = $1`, tenant).Scan(&t.Timezone, &t.Weekly, &t.Anchor, &t.Cycles)
	if err != nil {
		return nil, err
	}
	return t.Schedule()
}

// UsageSchedule is like [Schedule], but gives calendar months to all tenants together, which
// is "", and to one that has usage but no account. For any other the error is NotFound.
func UsageSchedule(ctx context.Context, tx pgx.Tx, tenant string) (account.Schedule, error) {
	if tenant != "" {
		schedule, err := Schedule(ctx, tx, tenant)
		if !errors.Is(err, pgx.ErrNoRows) {
			return schedule, err
		}
		err = tx.QueryRow(ctx, `SELECT 1 FROM usage WHERE tenant = $1 UNION ALL SELECT 1 FROM denials WHERE tenant = $1 LIMIT 1`,
			tenant).Scan(nil)
		if err != nil {
			return nil, rpc.OrNotFound(err, "tenant", tenant)
		}
	}
	return new(account.Tenant).Schedule()
}

// Tenant returns one tenant as it is published, or a NotFound error.
func (c *Core) Tenant(ctx context.Context, tx pgx.Tx, id string) (*account.Tenant, error) {
	tenants, err := c.Tenants(ctx, tx, []string{id})
	if err != nil {
		return nil, err
	}
	if len(tenants) == 0 {
		return nil, rpc.OrNotFound(pgx.ErrNoRows, "tenant", id)
	}
	return tenants[0], nil
}

// ParseValues reads the column plan_values.
func ParseValues(stored map[string]string) (values map[string]amount.Amount, err error) {
	values = make(map[string]amount.Amount, len(stored))
	for name, text := range stored {
		if values[name], err = amount.Parse(text); err != nil {
			return nil, err
		}
	}
	return values, nil
}

// PlanOf returns the plan that an engine applies for a plan's name: the first
// if the policy no longer has it, and an empty one if the policy has none.
func PlanOf(domain *policy.Domain, name string) *policy.Plan {
	return cmp.Or(account.PlanIn(domain, name), new(policy.Plan))
}

// Overridden returns a plan's values with a tenant's in their place.
func Overridden(plan *policy.Plan, overrides map[string]amount.Amount) map[string]amount.Amount {
	values := make(map[string]amount.Amount, len(plan.Values))
	maps.Copy(values, plan.Values)
	maps.Copy(values, overrides)
	return values
}

// A tenant's own limits have these before their names.
const (
	QuotaPrefix  = "quota:"
	BudgetPrefix = "budget:"
)
