package accounts

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"

	quotaweirv1 "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/internal/account"
	"github.com/quotaweir/quotaweir/ledger/internal/core"
	"github.com/quotaweir/quotaweir/ledger/internal/db"
)

func cycleName(r account.Rule) string {
	if r.Weekly {
		return "week"
	}
	return "month"
}

// changeCycle adds the rule that t asks for to its cycles, in a transaction that holds the tenant's lock.
func (s *service) changeCycle(ctx context.Context, tx pgx.Tx, t *quotaweirv1.Tenant) error {
	if err := checkCycle(t); err != nil {
		return err
	}
	schedule, err := core.Schedule(ctx, tx, t.Id)
	if err != nil {
		return err
	}
	// A replica whose clock is ahead of ours may have closed the cycle that we take for open.
	var now time.Time
	if err := tx.QueryRow(ctx, `SELECT greatest($2, max(ends_at)) FROM statements WHERE tenant = $1`, t.Id, s.Now()).Scan(&now); err != nil {
		return err
	}
	if schedule, err = schedule.With(account.Rule{Timezone: t.Timezone, Weekly: t.Cycle == "week", Anchor: t.CycleAnchor}, now); err != nil {
		return err
	}
	var turnsAt *time.Time
	if from := schedule.Latest().From; from.After(now) {
		turnsAt = &from
	}
	rule := schedule.Rule(now)
	_, err = tx.Exec(ctx, `UPDATE tenants SET timezone = $2, cycle = $3, cycle_anchor = $4::text::date,
		cycles = $5, turns_at = $6 WHERE id = $1`,
		t.Id, rule.Timezone, cycleName(rule), rule.Anchor, schedule.Rules(), turnsAt)
	return err
}

// turnCycles puts in force the rules whose time has come, for the rollups' days and for older sidecars.
func (s *service) turnCycles(ctx context.Context) error {
	return s.DB.Exclusive(ctx, "turn cycles", func(tx pgx.Tx) error {
		rows, _ := tx.Query(ctx, `UPDATE tenants SET turns_at = NULL, timezone = cycles -> -1 ->> 'timezone',
			cycle = CASE WHEN cycles -> -1 ? 'weekly' THEN 'week' ELSE 'month' END, cycle_anchor = (cycles -> -1 ->> 'anchor')::date
			WHERE turns_at <= $1 RETURNING id`, s.Now())
		turned, err := pgx.CollectRows(rows, pgx.RowTo[string])
		if err != nil || len(turned) == 0 {
			return err
		}
		return db.Republish(ctx, tx, turned...)
	})
}
