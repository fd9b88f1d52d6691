// Package alert raises alerts, delivers them to a webhook, and serves AlertService.
//
// Alerts follow from levels and not from the moment of crossing, so a look that
// a crash cuts short can be repeated. A mark in the database lets each out once.
package alert

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/quotaweir/quotaweir/ledger/internal/rpc"
)

// The codes.
const (
	QuotaNearing       = "QUOTA_NEARING"
	QuotaExceeded      = "QUOTA_EXCEEDED"
	HardBlock          = "HARD_BLOCK"
	BudgetExceeded     = "BUDGET_EXCEEDED"
	NodesLimitExceeded = "NODES_LIMIT_EXCEEDED"
	SeatsLimitExceeded = "SEATS_LIMIT_EXCEEDED"
	LicenseExpiring    = "LICENSE_EXPIRING"
)

// The severities.
const (
	Info  = "info"
	Warn  = "warn"
	Error = "error"
)

// Alert is a threshold that a tenant is past.
type Alert struct {
	Tenant, Code, Severity, Message string
	Context                         map[string]any
	// Threshold tells this threshold and period from the code's others. It alerts no more before Until.
	Threshold string
	Until     time.Time
}

// Raise stores an alert in a system transaction, and reports whether it is news.
func Raise(ctx context.Context, tx pgx.Tx, a Alert, now time.Time) (bool, error) {
	// NOT EXISTS spares a write while the mark stands, and ON CONFLICT settles a race.
	tag, err := tx.Exec(ctx, `
		WITH marked AS (
			INSERT INTO alert_marks AS m SELECT $1, $2, $3
			WHERE NOT EXISTS (SELECT FROM alert_marks WHERE tenant = $1 AND threshold = $2 AND expires_at > $4)
			ON CONFLICT (tenant, threshold) DO UPDATE SET expires_at = $3 WHERE m.expires_at <= $4
			RETURNING tenant
		)
		INSERT INTO alerts (id, tenant, severity, code, message, context, created_at) SELECT $5, tenant, $6, $7, $8, $9, $4 FROM marked`,
		a.Tenant, a.Code+" "+a.Threshold, a.Until, now, rpc.NewID("alert"), a.Severity, a.Code, a.Message, a.Context)
	return tag.RowsAffected() > 0, err
}

// Expire deletes the alerts and suggestions from before a time, and the marks that have ended.
func Expire(ctx context.Context, tx pgx.Tx, before, now time.Time) error {
	var batch pgx.Batch
	batch.Queue(`DELETE FROM alerts WHERE created_at < $1`, before)
	batch.Queue(`DELETE FROM suggestions WHERE created_at < $1`, before)
	batch.Queue(`DELETE FROM alert_marks WHERE expires_at < $1`, now.Add(-time.Hour))
	return tx.SendBatch(ctx, &batch).Close()
}
