package billing

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"

	quotaweirv1 "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/ledger/internal/books"
	"github.com/quotaweir/quotaweir/ledger/internal/charge"
	"github.com/quotaweir/quotaweir/ledger/internal/core"
	"github.com/quotaweir/quotaweir/ledger/internal/db"
	"github.com/quotaweir/quotaweir/ledger/internal/rawevents"
	"github.com/quotaweir/quotaweir/ledger/internal/rpc"
)

func (s *service) CloseStatement(ctx context.Context, r *quotaweirv1.CloseStatementRequest) (out *quotaweirv1.Statement, err error) {
	var closed, olderEvents bool
	err = s.Guard.OperatorOn(ctx, r, func(tx pgx.Tx, tenant string) error {
		if out, err = s.ended(ctx, tx, tenant, r.GetDate()); err != nil {
			return err
		}
		err := tx.QueryRow(ctx, `SELECT EXISTS (SELECT FROM statements WHERE tenant = $1 AND starts_at = $2),
			EXISTS (SELECT FROM charges WHERE tenant = $1)`, tenant, out.From.AsTime()).Scan(&closed, &olderEvents)
		if err != nil || !closed {
			return err
		}
		return fill(ctx, tx, []*quotaweirv1.Statement{out}, grouping{})
	})
	if err != nil || closed {
		return out, err
	}
	if olderEvents {
		err = charge.FlushOlder(ctx, s.Core, out.Tenant)
	}
	if err == nil {
		err = s.Drain(ctx)
	}
	if err == nil {
		err = s.DB.System(ctx, func(tx pgx.Tx) error {
			out, err = s.close(ctx, tx, out.Tenant, r.GetDate())
			return err
		})
	}
	return out, s.Guard.Status(ctx, err)
}

// ended returns, without lines, the statement of the cycle that holds a date, if that has ended.
func (s *service) ended(ctx context.Context, tx pgx.Tx, tenant, date string) (*quotaweirv1.Statement, error) {
	if date == "" {
		return nil, rpc.Invalid("date", "is required: give one in the cycle, such as 2026-01-31")
	}
	if err := db.UseIndexes(ctx, tx); err != nil {
		return nil, err
	}
	schedule, err := core.Schedule(ctx, tx, tenant)
	if err != nil {
		return nil, err
	}
	at, err := instantOf(date, schedule)
	if err != nil {
		return nil, err
	}
	statement := statementAt(tenant, schedule, at)
	if end := statement.To.AsTime(); end.After(s.Now()) {
		return nil, rpc.Invalid("date", "is in a cycle that has not ended: it ends at %s", end.In(schedule.Zone(at)).Format(time.RFC3339))
	}
	return statement, nil
}

// close copies a cycle's lines, at their finest, while nothing can change the cycle or post to it.
func (s *service) close(ctx context.Context, tx pgx.Tx, tenant, date string) (*quotaweirv1.Statement, error) {
	for _, lock := range []func(context.Context, pgx.Tx, string) error{db.LockTenant, rawevents.Lock} {
		if err := lock(ctx, tx, tenant); err != nil {
			return nil, err
		}
	}
	if err := books.HoldOffDrain(ctx, tx); err != nil {
		return nil, err
	}
	statement, err := s.ended(ctx, tx, tenant, date)
	if err != nil {
		return nil, err
	}
	// Left to choose, PostgreSQL plans the reading of the lines anew each time, which is two fifths of its work here.
	if _, err := tx.Exec(ctx, `SET LOCAL plan_cache_mode = force_generic_plan`); err != nil {
		return nil, err
	}
	_, err = tx.Exec(ctx, `
		WITH c AS (INSERT INTO statements VALUES ($1, $2, $3, $4) ON CONFLICT DO NOTHING RETURNING *)
		INSERT INTO statement_lines
		SELECT c.tenant, c.starts_at, domain, limit_name, meter, key_id, sum(valid), sum(overage), sum(limited), model, sum(late)
		FROM c, LATERAL (`+openRows+` OFFSET 0) AS open GROUP BY 1, 2, 3, 4, 5, 6, model`,
		tenant, statement.From.AsTime(), statement.To.AsTime(), s.Now())
	if err != nil {
		return nil, err
	}
	return statement, fill(ctx, tx, []*quotaweirv1.Statement{statement}, grouping{})
}
