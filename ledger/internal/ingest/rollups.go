package ingest

import (
	"cmp"
	"context"
	"time"

	"github.com/jackc/pgx/v5"

	quotaweirv1 "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/internal/calendar"
	"github.com/quotaweir/quotaweir/ledger/internal/event"
	"github.com/quotaweir/quotaweir/ledger/internal/hq"
	"github.com/quotaweir/quotaweir/ledger/internal/rollup"
	"github.com/quotaweir/quotaweir/ledger/internal/rpc"
)

// rollupPage holds two years of days.
const rollupPage = 1000

func (s *service) ListRollups(ctx context.Context, r *quotaweirv1.ListRollupsRequest) (*quotaweirv1.ListRollupsResponse, error) {
	out := &quotaweirv1.ListRollupsResponse{}
	return out, s.Guard.Tenant(ctx, rpc.Read, r, func(tx pgx.Tx, c rpc.Caller) error {
		page, err := rpc.PageOf(r)
		if err != nil {
			return err
		}
		if r.GetPageSize() == 0 {
			page.Size = rollupPage
		}
		q := rollup.Query{Tenant: c.Tenant, Now: s.Now(), NodeID: r.GetNodeId(), AgentType: r.GetAgentType(), Limit: page.Limit()}
		if q.Offset, err = page.Offset(); err != nil {
			return err
		}
		if q.Zone, err = rollup.Zone(ctx, tx, c.Tenant); err != nil {
			return err
		}
		if err := s.readQuery(&q, r); err != nil {
			return err
		}
		if err := rollup.CheckPeriod(ctx, tx, q); err != nil {
			return err
		}
		series, err := rollup.Series(ctx, tx, q)
		out.Timezone = q.Zone.String()
		out.Rollups, out.NextPageToken = rpc.CutAt(page, q.Offset, series)
		return err
	})
}

func (s *service) readQuery(q *rollup.Query, r *quotaweirv1.ListRollupsRequest) (err error) {
	q.Period = cmp.Or(r.GetPeriod(), rollup.Daily)
	if err := rpc.OneOf("period", q.Period, rollup.Hourly, rollup.Daily, rollup.Total); err != nil {
		return err
	}
	if q.ByNode, q.ByAgentType, err = rpc.GroupBy(r.GetGroupBy(), "node_id", "agent_type"); err != nil {
		return err
	}
	// An event may be dated a little ahead.
	if q.To, err = rpc.Time("to", r.GetTo(), q.Zone, s.Now().Add(event.MaxSkew)); err != nil {
		return err
	}
	from := calendar.Start(q.To.In(q.Zone).AddDate(0, 0, -30), q.Zone)
	if q.Period == rollup.Hourly {
		from = q.To.Add(-24 * time.Hour).Truncate(time.Hour)
	}
	if q.From, err = rpc.Time("from", r.GetFrom(), q.Zone, from); err == nil && !q.From.Before(q.To) {
		err = rpc.Invalid("from", "must be before to, which is not included")
	}
	return err
}

func (s *service) IngestRollups(ctx context.Context, r *quotaweirv1.IngestRollupsRequest) (*quotaweirv1.IngestRollupsResponse, error) {
	out := &quotaweirv1.IngestRollupsResponse{}
	return out, s.Guard.Tenant(ctx, rpc.IngestUsage, r, func(tx pgx.Tx, c rpc.Caller) (err error) {
		out.Stored, err = hq.Receive(ctx, tx, c.Tenant, r)
		return err
	})
}
