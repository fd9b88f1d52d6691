package billing

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"

	quotaweirv1 "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/ledger/internal/alert"
	"github.com/quotaweir/quotaweir/ledger/internal/rpc"
)

const rankedTime = 7 * 24 * time.Hour

// A cap alerts once in its period, so the denials show who stays at it. Most hits leave both, and count once.
const selectRanking = `
	WITH signs AS (
		SELECT tenant, code = $2 AS neared, date_bin('1 hour', created_at, timestamptz 'epoch') AS hour,
			coalesce(context ->> 'limit_name', code) COLLATE "C" AS cap, 0 AS denied
		FROM alerts WHERE created_at >= $1 AND code <> $3
		UNION ALL SELECT tenant, false, date_bin('1 hour', at, timestamptz 'epoch'), limit_name, requests FROM denials WHERE at >= $1
	), counts AS (
		SELECT tenant, count(*) FILTER (WHERE neared) AS neared, count(DISTINCT (cap, hour)) FILTER (WHERE NOT neared) AS hit,
			sum(denied) AS denied
		FROM signs GROUP BY tenant
	)
	SELECT tenant, plan, neared, hit, denied::float8 FROM counts JOIN tenants ON id = tenant
	ORDER BY neared + hit DESC, denied DESC, tenant OFFSET $4 LIMIT $5`

func (s *service) RankTenants(ctx context.Context, r *quotaweirv1.RankTenantsRequest) (*quotaweirv1.RankTenantsResponse, error) {
	out := new(quotaweirv1.RankTenantsResponse)
	return out, s.Guard.Operator(ctx, func(tx pgx.Tx) error {
		page, err := rpc.PageOf(r)
		if err != nil {
			return err
		}
		offset, err := page.Offset()
		if err != nil {
			return err
		}
		rows, _ := tx.Query(ctx, selectRanking, s.Now().Add(-rankedTime), alert.QuotaNearing, alert.LicenseExpiring, offset, page.Limit())
		tenants, err := pgx.CollectRows(rows, func(row pgx.CollectableRow) (*quotaweirv1.RankedTenant, error) {
			t := new(quotaweirv1.RankedTenant)
			return t, row.Scan(&t.Tenant, &t.Plan, &t.Neared, &t.Hit, &t.Denied)
		})
		out.Tenants, out.NextPageToken = rpc.CutAt(page, offset, tenants)
		return err
	})
}
