package accounts

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"
	"google.golang.org/grpc/codes"

	quotaweirv1 "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/internal/account"
	"github.com/quotaweir/quotaweir/ledger/internal/core"
	"github.com/quotaweir/quotaweir/ledger/internal/db"
	"github.com/quotaweir/quotaweir/ledger/internal/rpc"
)

const tenantColumns = "id, coalesce(org, ''), name, plan, plan_values, created_at, " + core.CycleColumns

func (s *service) scanTenant(row pgx.Row) (*quotaweirv1.Tenant, error) {
	t := new(quotaweirv1.Tenant)
	var (
		stored  map[string]string
		created time.Time
		a       account.Tenant
	)
	if err := row.Scan(&t.Id, &t.Org, &t.Name, &t.Plan, &stored, &created, &a.Timezone, &a.Weekly, &a.Anchor, &a.Cycles); err != nil {
		return nil, err
	}
	values, err := core.ParseValues(stored)
	if err != nil {
		return nil, err
	}
	schedule, err := a.Schedule()
	if err != nil {
		return nil, err
	}
	asked := schedule.Latest()
	t.Timezone, t.Cycle, t.CycleAnchor = asked.Timezone, cycleName(asked), asked.Anchor
	start, end := schedule.Window(s.Now())
	t.Values, t.CycleStart, t.CycleEnd, t.CreatedAt = rpc.Floats(values), rpc.Timestamp(&start), rpc.Timestamp(&end), rpc.Timestamp(&created)
	return t, nil
}

func (s *service) getTenant(ctx context.Context, tx pgx.Tx, id string) (*quotaweirv1.Tenant, error) {
	t, err := s.scanTenant(tx.QueryRow(ctx, `SELECT `+tenantColumns+` FROM tenants WHERE id = $1`, id))
	return t, rpc.OrNotFound(err, "tenant", id)
}

// save checks t, and runs a statement that takes its fields but the cycle as $1 to $5, and more after them.
func (s *service) save(ctx context.Context, tx pgx.Tx, t *quotaweirv1.Tenant, planChanged bool, sql string, more ...any) (*quotaweirv1.Tenant, error) {
	if err := rpc.Text("name", t.Name); err != nil {
		return nil, err
	}
	if t.Org != "" {
		if err := orgExists(ctx, tx, t.Org); err != nil {
			return nil, err
		}
	}
	values, err := overrides(t)
	if err != nil {
		return nil, err
	}
	// A plan that has left the policy must not stand in the way of other changes.
	if planChanged {
		domain, err := s.Domain()
		if err != nil {
			return nil, err
		}
		if err := checkPlan(domain, t, values); err != nil {
			return nil, err
		}
	}
	stored := make(map[string]string, len(values))
	for name, a := range values {
		stored[name] = a.String()
	}
	args := append([]any{t.Id, t.Org, t.Name, t.Plan, stored}, more...)
	if t, err = s.scanTenant(tx.QueryRow(ctx, sql+` RETURNING `+tenantColumns, args...)); err != nil {
		return nil, err
	}
	return t, db.Republish(ctx, tx, t.Id)
}

func (s *service) CreateTenant(ctx context.Context, r *quotaweirv1.CreateTenantRequest) (t *quotaweirv1.Tenant, err error) {
	err = s.Guard.Operator(ctx, func(tx pgx.Tx) error {
		id := cmp.Or(r.Id, rpc.NewID("tenant"))
		if err := rpc.ID("id", id); err != nil {
			return err
		}
		t = &quotaweirv1.Tenant{
			Id: id, Org: r.Org, Name: r.Name, Plan: r.Plan, Values: r.Values,
			Timezone: r.Timezone, Cycle: r.Cycle, CycleAnchor: r.CycleAnchor,
		}
		if err := checkCycle(t); err != nil {
			return err
		}
		t, err = s.save(ctx, tx, t, true, `INSERT INTO tenants (id, org, name, plan, plan_values, timezone, cycle, cycle_anchor, created_at)
			VALUES ($1, nullif($2, ''), $3, $4, $5, $6, $7, $8::text::date, $9)`, t.Timezone, t.Cycle, t.CycleAnchor, s.Now())
		if db.Duplicate(err) {
			return rpc.FieldError(codes.AlreadyExists, "id", "the tenant %q exists already", id)
		}
		return err
	})
	return t, err
}

func (s *service) UpdateTenant(ctx context.Context, r *quotaweirv1.UpdateTenantRequest) (t *quotaweirv1.Tenant, err error) {
	err = s.Guard.OperatorOn(ctx, r, func(tx pgx.Tx, id string) error {
		if err := db.LockTenant(ctx, tx, id); err != nil {
			return err
		}
		if t, err = s.getTenant(ctx, tx, id); err != nil {
			return err
		}
		if err := rpc.Apply(t, r.Changes, r.UpdateMask, "org", "name", "plan", "values", "timezone", "cycle", "cycle_anchor"); err != nil {
			return err
		}
		if err := s.changeCycle(ctx, tx, t); err != nil {
			return err
		}
		planChanged := slices.Contains(r.UpdateMask.Paths, "plan") || slices.Contains(r.UpdateMask.Paths, "values")
		t, err = s.save(ctx, tx, t, planChanged, `UPDATE tenants SET org = nullif($2, ''), name = $3, plan = $4, plan_values = $5 WHERE id = $1`)
		return err
	})
	return t, err
}

func (s *service) GetTenant(ctx context.Context, r *quotaweirv1.GetTenantRequest) (t *quotaweirv1.Tenant, err error) {
	err = s.Guard.Tenant(ctx, rpc.Read, r, func(tx pgx.Tx, c rpc.Caller) error {
		t, err = s.getTenant(ctx, tx, c.Tenant)
		return err
	})
	return t, err
}

func (s *service) ListTenants(ctx context.Context, r *quotaweirv1.ListTenantsRequest) (*quotaweirv1.ListTenantsResponse, error) {
	out := new(quotaweirv1.ListTenantsResponse)
	return out, s.Guard.Across(ctx, rpc.Read, nil, func(tx pgx.Tx, c rpc.Caller) (err error) {
		out.Tenants, out.NextPageToken, err = rpc.List(ctx, tx, r, s.scanTenant, (*quotaweirv1.Tenant).GetId, `SELECT `+tenantColumns+` FROM tenants
			WHERE id > $1 AND ($3 = '' OR id = $3) AND ($4 = '' OR org = $4) ORDER BY id LIMIT $2`, c.Tenant, r.Org)
		return err
	})
}
