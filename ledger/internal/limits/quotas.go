package limits

import (
	"cmp"
	"context"

	"github.com/jackc/pgx/v5"

	"github.com/quotaweir/quotaweir/amount"
	quotaweirv1 "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/ledger/internal/core"
	"github.com/quotaweir/quotaweir/ledger/internal/db"
	"github.com/quotaweir/quotaweir/ledger/internal/rpc"
)

const quotaColumns = "tenant, name, meter, period, hard_limit, soft_threshold"

type quota struct {
	tenant, name, meter, period string
	hard, soft                  db.Amount
}

func scanQuota(row pgx.Row) (*quota, error) {
	q := new(quota)
	return q, row.Scan(&q.tenant, &q.name, &q.meter, &q.period, &q.hard, &q.soft)
}

func (q *quota) message() *quotaweirv1.Quota {
	return &quotaweirv1.Quota{Tenant: q.tenant, Name: q.name, Meter: q.meter, Period: q.period, HardLimit: q.hard.Float(), SoftThreshold: q.soft.Float()}
}

// warnAt reads a threshold below 1 as a share of the hard limit.
func (q *quota) warnAt() db.Amount {
	if soft := amount.Amount(q.soft); soft < amount.One {
		return db.Amount(amount.Amount(q.hard).Scale(int64(soft), int64(amount.One)))
	}
	return q.soft
}

func (q *quota) spec(timezone string) spec {
	s := newSpec(core.QuotaPrefix+q.name, q.meter, q.period, timezone, q.hard)
	if level := q.warnAt(); level > 0 {
		s.Warn = number(level)
	}
	return s
}

func (s *service) readQuota(tenant string, r *quotaweirv1.SetQuotaRequest) (*quota, error) {
	hard, errHard := requiredAmount("hard_limit", r.HardLimit)
	soft, errSoft := requiredAmount("soft_threshold", &r.SoftThreshold)
	q := &quota{tenant: tenant, name: r.Name, meter: cmp.Or(r.Meter, r.Name), period: r.Period, hard: hard, soft: soft}
	err := cmp.Or(rpc.ID("name", q.name), rpc.ID("meter", q.meter), rpc.OneOf("period", q.period, "daily", "monthly", "rolling_30d"), errHard, errSoft)
	switch {
	case err != nil:
		return nil, err
	case q.warnAt() > q.hard:
		return nil, rpc.Invalid("hard_limit", "%s is below soft_threshold, %s", number(q.hard), number(q.soft))
	case r.Meter == "":
		return q, s.compile("name", q.spec("UTC"))
	}
	return q, s.compile("meter", q.spec("UTC"))
}

func (s *service) SetQuota(ctx context.Context, r *quotaweirv1.SetQuotaRequest) (out *quotaweirv1.Quota, err error) {
	err = s.Guard.OperatorOn(ctx, r, func(tx pgx.Tx, tenant string) error {
		q, err := s.readQuota(tenant, r)
		if err != nil {
			return err
		}
		if err := makeRoom(ctx, tx, "quotas", tenant, q.name); err != nil {
			return err
		}
		_, err = tx.Exec(ctx, `INSERT INTO quotas (`+quotaColumns+`) VALUES ($1, $2, $3, $4, $5, $6)
			ON CONFLICT (tenant, name) DO UPDATE SET meter = $3, period = $4, hard_limit = $5, soft_threshold = $6`,
			q.tenant, q.name, q.meter, q.period, q.hard, q.soft)
		if err != nil {
			return err
		}
		out = q.message()
		return db.Republish(ctx, tx, tenant)
	})
	return out, err
}

func (s *service) ListQuotas(ctx context.Context, r *quotaweirv1.ListQuotasRequest) (*quotaweirv1.ListQuotasResponse, error) {
	out := new(quotaweirv1.ListQuotasResponse)
	return out, s.Guard.Tenant(ctx, rpc.Read, r, func(tx pgx.Tx, c rpc.Caller) error {
		quotas, next, err := rpc.List(ctx, tx, r, scanQuota, func(q *quota) string { return q.name },
			`SELECT `+quotaColumns+` FROM quotas WHERE tenant = $3 AND name > $1 ORDER BY name LIMIT $2`, c.Tenant)
		out.Quotas, out.NextPageToken = convert(quotas, (*quota).message), next
		return err
	})
}

func (s *service) DeleteQuota(ctx context.Context, r *quotaweirv1.DeleteQuotaRequest) (*quotaweirv1.DeleteQuotaResponse, error) {
	return new(quotaweirv1.DeleteQuotaResponse), s.Guard.OperatorOn(ctx, r, func(tx pgx.Tx, tenant string) error {
		if err := tx.QueryRow(ctx, `DELETE FROM quotas WHERE tenant = $1 AND name = $2 RETURNING 1`, tenant, r.Name).Scan(nil); err != nil {
			return rpc.OrNotFound(err, "name", r.Name)
		}
		return db.Republish(ctx, tx, tenant)
	})
}
