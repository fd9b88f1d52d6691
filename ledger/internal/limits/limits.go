// Package limits serves a tenant's quotas and budgets, and turns them into limits that the engine applies.
package limits

import (
	"context"
	"encoding/json"
	"errors"
	"strings"

	"github.com/grpc-ecosystem/grpc-gateway/v2/runtime"
	"github.com/jackc/pgx/v5"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"

	"github.com/quotaweir/quotaweir/amount"
	quotaweirv1 "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/internal/account"
	gateway "github.com/quotaweir/quotaweir/internal/generated/gateway"
	"github.com/quotaweir/quotaweir/ledger/internal/core"
	"github.com/quotaweir/quotaweir/ledger/internal/db"
	"github.com/quotaweir/quotaweir/ledger/internal/rpc"
	"github.com/quotaweir/quotaweir/policy"
)

// maxOwn bounds a tenant's quotas, and its budgets: each is a counter on its requests.
const maxOwn = 50

type service struct {
	quotaweirv1.UnimplementedLimitServiceServer
	*core.Core
}

// Install adds LimitService to the ledger, and tenants' own limits to what is published.
func Install(c *core.Core) {
	c.Services = append(c.Services, core.Service{
		Desc:   &quotaweirv1.LimitService_ServiceDesc,
		Server: &service{Core: c},
		Routes: func(ctx context.Context, mux *runtime.ServeMux, conn grpc.ClientConnInterface) error {
			return gateway.RegisterLimitServiceHandlerClient(ctx, mux, quotaweirv1.NewLimitServiceClient(conn))
		},
	})
	c.Amend = append(c.Amend, addOwnLimits)
}

// spec is a limit in the policy's syntax.
type spec struct {
	Name     string            `json:"name"`
	Match    map[string]string `json:"match,omitempty"`
	Key      []string          `json:"key"`
	Meter    string            `json:"meter"`
	Quota    json.Number       `json:"quota"`
	Per      string            `json:"per"`
	Timezone string            `json:"timezone,omitempty"`
	Rolling  bool              `json:"rolling,omitempty"`
	Warn     json.Number       `json:"warn,omitempty"`
	Over     *band             `json:"over,omitempty"`
	Record   bool              `json:"record"`
}

type band struct {
	Action      string      `json:"action"`
	Model       string      `json:"model,omitempty"`
	Rate        json.Number `json:"rate,omitempty"`
	Per         string      `json:"per,omitempty"`
	Concurrency int32       `json:"concurrency,omitempty"`
}

func newSpec(name, meter, period, timezone string, size db.Amount) spec {
	s := spec{Name: name, Key: []string{"tenant"}, Meter: meter, Quota: number(size), Record: true}
	if period == "rolling_30d" {
		s.Per, s.Rolling = "30d", true
	} else {
		s.Per, s.Timezone = map[string]string{"daily": "day", "weekly": "week", "monthly": "month"}[period], timezone
	}
	return s
}

func number(a db.Amount) json.Number { return json.Number(amount.Amount(a).String()) }

func addOwnLimits(ctx context.Context, tx pgx.Tx, tenants []*account.Tenant) error {
	zones := make(map[string]string, len(tenants))
	ids := make([]string, len(tenants))
	for i, t := range tenants {
		ids[i], zones[t.ID] = t.ID, t.Timezone
	}
	rows, _ := tx.Query(ctx, `SELECT `+quotaColumns+` FROM quotas WHERE tenant = ANY($1) ORDER BY name`, ids)
	quotas, err := pgx.CollectRows(rows, func(row pgx.CollectableRow) (*quota, error) { return scanQuota(row) })
	if err != nil {
		return err
	}
	rows, _ = tx.Query(ctx, `SELECT `+budgetColumns+` FROM budgets WHERE tenant = ANY($1) ORDER BY name`, ids)
	budgets, err := pgx.CollectRows(rows, func(row pgx.CollectableRow) (*budget, error) { return scanBudget(row) })
	if err != nil {
		return err
	}
	specs := map[string][]spec{}
	for _, q := range quotas {
		specs[q.tenant] = append(specs[q.tenant], q.spec(zones[q.tenant]))
	}
	for _, b := range budgets {
		specs[b.tenant] = append(specs[b.tenant], b.spec(zones[b.tenant]))
	}
	for _, t := range tenants {
		if own := specs[t.ID]; own != nil {
			if t.Limits, err = json.Marshal(own); err != nil {
				return err
			}
		}
	}
	return nil
}

// compile blames field if the policy would not take s as a limit.
func (s *service) compile(field string, limit spec) error {
	domain, err := s.Domain()
	if err != nil {
		return err
	}
	text, err := json.Marshal([]spec{limit})
	if err != nil {
		return err
	}
	_, err = domain.CompileLimits(text)
	problems, ok := errors.AsType[policy.Problems](err)
	if !ok {
		return err
	}
	// Positions in text that the caller never saw would only confuse.
	var causes []string
	for _, p := range problems {
		causes = append(causes, p.Message)
	}
	return rpc.Invalid(field, "%s", strings.Join(causes, "; "))
}

// makeRoom takes the tenant's lock, and refuses a new name in a full table.
func makeRoom(ctx context.Context, tx pgx.Tx, table, tenant, name string) error {
	if err := db.LockTenant(ctx, tx, tenant); err != nil {
		return err
	}
	var others int
	if err := tx.QueryRow(ctx, `SELECT count(*) FROM `+table+` WHERE tenant = $1 AND name <> $2`, tenant, name).Scan(&others); err != nil {
		return err
	}
	if others >= maxOwn {
		return rpc.FieldError(codes.FailedPrecondition, "name", "a tenant has at most %d %s: delete one first", maxOwn, table)
	}
	return nil
}

func requiredAmount(field string, f *float64) (db.Amount, error) {
	if f == nil {
		return 0, rpc.Invalid(field, "is required")
	}
	a, err := rpc.Amount(field, *f)
	return db.Amount(a), err
}

func convert[From, To any](items []From, fn func(From) To) []To {
	converted := make([]To, len(items))
	for i, item := range items {
		converted[i] = fn(item)
	}
	return converted
}
