// Package usage serves what recorded limits admitted and denied.
package usage

import (
	"context"
	"strconv"

	"github.com/jackc/pgx/v5"
	"google.golang.org/protobuf/types/known/timestamppb"

	quotaweirv1 "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/ledger/internal/core"
	"github.com/quotaweir/quotaweir/ledger/internal/rpc"
)

type service struct {
	quotaweirv1.UnimplementedUsageServiceServer
	*core.Core
}

// Install adds UsageService to the ledger.
func Install(c *core.Core) {
	c.Services = append(c.Services, core.Service{Desc: &quotaweirv1.UsageService_ServiceDesc, Server: &service{Core: c}, Routes: routes})
}

// sums are exact, and unlike an amount they have no upper bound.
const sums = `trim_scale(coalesce(sum(valid), 0))::text, trim_scale(coalesce(sum(overage), 0))::text, trim_scale(coalesce(sum(limited), 0))::text`

func float(decimal string) float64 {
	f, _ := strconv.ParseFloat(decimal, 64)
	return f
}

func (s *service) GetUsage(ctx context.Context, r *quotaweirv1.GetUsageRequest) (out *quotaweirv1.GetUsageResponse, err error) {
	err = s.withPeriod(ctx, r, func(tx pgx.Tx, p period) error {
		q, err := s.pick(ctx, tx, r, p)
		if err != nil {
			return err
		}
		groups, err := loadGroups(ctx, tx, q, r.GetGroupBy())
		if err != nil {
			return err
		}
		exact := groups[0].Exact
		out = &quotaweirv1.GetUsageResponse{
			Tenant: q.tenant, LimitName: q.limit, Meter: q.meter, From: timestamppb.New(q.from), To: timestamppb.New(q.to),
			Valid: float(exact.Valid), Over: float(exact.Over), Limited: float(exact.Limited), Exact: exact, Groups: groups[1:],
		}
		return nil
	})
	return out, err
}

// maxGroups bounds an answer that has no pages.
const maxGroups = 10_000

// loadGroups returns the totals and after them, from the same snapshot, the groups that were asked for.
func loadGroups(ctx context.Context, tx pgx.Tx, q *selection, groupBy []string) ([]*quotaweirv1.UsageGroup, error) {
	byModel, byKey, err := rpc.GroupBy(groupBy, "model", "key_id")
	if err != nil {
		return nil, err
	}
	where, args := q.where()
	sql := `SELECT false, '', '', ` + sums + ` FROM ` + q.table() + ` WHERE ` + where
	if byModel || byKey {
		args["by_model"], args["by_key"], args["most"] = byModel, byKey, maxGroups+2
		sql += ` UNION ALL SELECT true, CASE WHEN @by_model THEN model ELSE '' END, CASE WHEN @by_key THEN key_id ELSE '' END, ` + sums + `
			FROM usage_by_model WHERE ` + where + ` GROUP BY 2, 3 HAVING (sum(valid), sum(overage), sum(limited)) <> (0, 0, 0)
			ORDER BY 1, 2, 3 LIMIT @most`
	}
	rows, _ := tx.Query(ctx, sql, args)
	groups, err := pgx.CollectRows(rows, func(row pgx.CollectableRow) (*quotaweirv1.UsageGroup, error) {
		g := &quotaweirv1.UsageGroup{Exact: new(quotaweirv1.ExactUsage)}
		err := row.Scan(nil, &g.Model, &g.KeyId, &g.Exact.Valid, &g.Exact.Over, &g.Exact.Limited)
		g.Valid, g.Over, g.Limited = float(g.Exact.Valid), float(g.Exact.Over), float(g.Exact.Limited)
		return g, err
	})
	if len(groups) > maxGroups+1 {
		return nil, rpc.Invalid("group_by", "gives more than %d groups: name a tenant, or a shorter period", maxGroups)
	}
	return groups, err
}

func (s *service) ListDenials(ctx context.Context, r *quotaweirv1.ListDenialsRequest) (*quotaweirv1.ListDenialsResponse, error) {
	out := new(quotaweirv1.ListDenialsResponse)
	scan := func(row pgx.Row) (*quotaweirv1.LimitDenials, error) {
		d := new(quotaweirv1.LimitDenials)
		return d, row.Scan(&d.Domain, &d.LimitName, &d.Requests)
	}
	key := func(d *quotaweirv1.LimitDenials) string { return d.Domain + "\x01" + d.LimitName }
	return out, s.withPeriod(ctx, r, func(tx pgx.Tx, p period) (err error) {
		args := pgx.NamedArgs{"tenant": p.tenant}
		if err := p.checkHours(ctx, tx, s.Now(), "denials", p.tenantFilter()+` AND at >= @from AND at < @to`, args); err != nil {
			return err
		}
		filter := "tenant = $3"
		if p.tenant == "" {
			filter = "$3 = ''"
		}
		out.From, out.To = timestamppb.New(p.from), timestamppb.New(p.to)
		out.Denials, out.NextPageToken, err = rpc.List(ctx, tx, r, scan, key, `SELECT domain, limit_name, sum(requests)::float8 FROM denials
			WHERE `+filter+` AND at >= $4 AND at < $5 GROUP BY domain, limit_name
			HAVING domain || chr(1) || limit_name > $1 ORDER BY domain || chr(1) || limit_name LIMIT $2`, p.tenant, p.from, p.to)
		return err
	})
}
