package limits

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"
	"google.golang.org/grpc/codes"

	quotaweirv1 "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/ledger/internal/core"
	"github.com/quotaweir/quotaweir/ledger/internal/db"
	"github.com/quotaweir/quotaweir/ledger/internal/rpc"
)

const budgetColumns = "tenant, name, scope, meter, period, limit_units, action, fallback_model, throttle_rate, throttle_per, throttle_concurrency, locked"

type budget struct {
	tenant, name, scope, meter, period string
	limit                              db.Amount
	action, model                      string
	rate                               db.Amount
	per                                string
	concurrency                        int32
	locked                             bool
}

// fields are in the order of budgetColumns.
func (b *budget) fields() []any {
	return []any{&b.tenant, &b.name, &b.scope, &b.meter, &b.period, &b.limit, &b.action, &b.model, &b.rate, &b.per, &b.concurrency, &b.locked}
}

func scanBudget(row pgx.Row) (*budget, error) {
	b := new(budget)
	return b, row.Scan(b.fields()...)
}

func (b *budget) message() *quotaweirv1.Budget {
	return &quotaweirv1.Budget{
		Tenant: b.tenant, Name: b.name, Scope: b.scope, Meter: b.meter, Period: b.period, LimitUnits: b.limit.Float(),
		Action: b.action, FallbackModel: b.model, Rate: b.rate.Float(), Per: b.per, Concurrency: b.concurrency, Locked: b.locked,
	}
}

func (b *budget) spec(timezone string) spec {
	s := newSpec(core.BudgetPrefix+b.name, b.meter, b.period, timezone, b.limit)
	if b.scope != "" {
		s.Match = map[string]string{"scope": b.scope}
	}
	if b.action != "block" {
		s.Over = &band{Action: b.action, Model: b.model, Per: b.per, Concurrency: b.concurrency}
		if b.rate > 0 {
			s.Over.Rate = number(b.rate)
		}
	}
	return s
}

// defaultName is the same for the same meter, period and scope, so that sending them again updates the budget.
func (b *budget) defaultName() string {
	name := b.meter + "-" + b.period
	if b.scope == "" {
		return name
	}
	if plain := name + "-" + b.scope; rpc.ID("", plain) == nil {
		return plain
	}
	return fmt.Sprintf("%.100s-%.6x", name, sha256.Sum256([]byte(b.scope)))
}

func (s *service) readBudget(c rpc.Caller, r *quotaweirv1.SetBudgetRequest) (*budget, error) {
	limit, errLimit := requiredAmount("limit_units", r.LimitUnits)
	rate, errRate := requiredAmount("rate", &r.Rate)
	b := &budget{
		tenant: c.Tenant, scope: r.Scope, meter: cmp.Or(r.Meter, "cpu_seconds"), period: r.Period, limit: limit,
		action: cmp.Or(r.Action, "block"), model: r.FallbackModel, rate: rate, per: r.Per, concurrency: r.Concurrency, locked: c.Operator,
	}
	b.name = cmp.Or(r.Name, b.defaultName())
	if b.rate > 0 {
		b.per = cmp.Or(b.per, "minute")
	}
	err := cmp.Or(
		rpc.ID("meter", b.meter), rpc.OneOf("period", b.period, "daily", "weekly", "monthly"), rpc.Text("scope", b.scope), rpc.ID("name", b.name), errLimit,
		rpc.OneOf("action", b.action, "warn", "throttle", "block", "fallback_model"), rpc.Text("fallback_model", b.model), errRate, rpc.Text("per", b.per),
		b.checkSettings())
	if err != nil {
		return nil, err
	}
	// The policy knows more: compile ever more of the budget, to learn which field it refuses.
	bare, unnamed := *b, *b
	bare.action = "block"
	if unnamed.model = ""; b.action != "throttle" {
		unnamed = bare
	}
	return b, cmp.Or(s.compile("meter", bare.spec("UTC")), s.compile("per", unnamed.spec("UTC")), s.compile("fallback_model", b.spec("UTC")))
}

// checkSettings refuses an action without the settings that it needs, or with some that it would ignore.
func (b *budget) checkSettings() error {
	throttle := b.action == "throttle"
	switch {
	case b.action == "fallback_model" && b.model == "":
		return rpc.Invalid("fallback_model", "is required for the action fallback_model")
	case b.model != "" && !throttle && b.action != "fallback_model":
		return rpc.Invalid("fallback_model", "is no setting of the action %s", b.action)
	case b.concurrency < 0:
		return rpc.Invalid("concurrency", "%d is negative", b.concurrency)
	case throttle && b.rate == 0 && b.concurrency == 0:
		return rpc.Invalid("rate", "a throttle needs rate, concurrency or both")
	case !throttle && b.rate != 0:
		return rpc.Invalid("rate", "is no setting of the action %s", b.action)
	case !throttle && b.concurrency != 0:
		return rpc.Invalid("concurrency", "is no setting of the action %s", b.action)
	case b.rate == 0 && b.per != "":
		return rpc.Invalid("per", "is the period of a throttle's rate, and there is no rate")
	}
	return nil
}

// mayChange keeps a tenant from loosening a budget that an administrator set. The caller holds the tenant's lock.
func mayChange(ctx context.Context, tx pgx.Tx, c rpc.Caller, name string) error {
	var locked bool
	if err := tx.QueryRow(ctx, `SELECT locked FROM budgets WHERE tenant = $1 AND name = $2`, c.Tenant, name).Scan(&locked); err != nil {
		return err
	}
	if locked && !c.Operator {
		return rpc.FieldError(codes.PermissionDenied, "name", "the budget %s was set with the admin token, and only that can change it", name)
	}
	return nil
}

func (s *service) SetBudget(ctx context.Context, r *quotaweirv1.SetBudgetRequest) (out *quotaweirv1.Budget, err error) {
	err = s.Guard.Tenant(ctx, rpc.Write, r, func(tx pgx.Tx, c rpc.Caller) error {
		b, err := s.readBudget(c, r)
		if err != nil {
			return err
		}
		if err := makeRoom(ctx, tx, "budgets", b.tenant, b.name); err != nil {
			return err
		}
		if err := mayChange(ctx, tx, c, b.name); err != nil && !errors.Is(err, pgx.ErrNoRows) {
			return err
		}
		_, err = tx.Exec(ctx, `INSERT INTO budgets (`+budgetColumns+`) VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12)
			ON CONFLICT (tenant, name) DO UPDATE SET scope = $3, meter = $4, period = $5, limit_units = $6, action = $7,
			fallback_model = $8, throttle_rate = $9, throttle_per = $10, throttle_concurrency = $11, locked = $12`, b.fields()...)
		if err != nil {
			return err
		}
		out = b.message()
		return db.Republish(ctx, tx, b.tenant)
	})
	return out, err
}

func (s *service) ListBudgets(ctx context.Context, r *quotaweirv1.ListBudgetsRequest) (*quotaweirv1.ListBudgetsResponse, error) {
	out := new(quotaweirv1.ListBudgetsResponse)
	return out, s.Guard.Tenant(ctx, rpc.Read, r, func(tx pgx.Tx, c rpc.Caller) error {
		budgets, next, err := rpc.List(ctx, tx, r, scanBudget, func(b *budget) string { return b.name },
			`SELECT `+budgetColumns+` FROM budgets WHERE tenant = $3 AND name > $1 ORDER BY name LIMIT $2`, c.Tenant)
		out.Budgets, out.NextPageToken = convert(budgets, (*budget).message), next
		return err
	})
}

func (s *service) DeleteBudget(ctx context.Context, r *quotaweirv1.DeleteBudgetRequest) (*quotaweirv1.DeleteBudgetResponse, error) {
	return new(quotaweirv1.DeleteBudgetResponse), s.Guard.Tenant(ctx, rpc.Write, r, func(tx pgx.Tx, c rpc.Caller) error {
		if err := db.LockTenant(ctx, tx, c.Tenant); err != nil {
			return err
		}
		if err := mayChange(ctx, tx, c, r.Name); err != nil {
			return rpc.OrNotFound(err, "name", r.Name)
		}
		if _, err := tx.Exec(ctx, `DELETE FROM budgets WHERE tenant = $1 AND name = $2`, c.Tenant, r.Name); err != nil {
			return err
		}
		return db.Republish(ctx, tx, c.Tenant)
	})
}
