// Package books is the one way in which usage is billed, from requests and from events.
//
// Usage always goes to the hour in which it happened. If that hour's cycle is
// closed, it also goes to the open statement as late, so that a closed statement
// never changes and a tenant's statements still add up to its usage.
package books

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/ledger/internal/db"
)

// Row names a row of usage.
type Row struct {
	Tenant, Domain, Limit, Meter, KeyID, Model string
	At                                         time.Time
}

// Entry adds to a row. Any of its amounts may be negative.
type Entry struct {
	Row
	Valid, Over, Limited amount.Amount
}

const drainLock = "books"

// LockForDrain lets tx post for any tenant, and restore or add to any counter, until it ends.
func LockForDrain(ctx context.Context, tx pgx.Tx) error { return db.Lock(ctx, tx, drainLock) }

// HoldOffDrain keeps others from [LockForDrain] until tx ends. Any number may hold it.
func HoldOffDrain(ctx context.Context, tx pgx.Tx) error {
	_, err := tx.Exec(ctx, `SELECT pg_advisory_xact_lock_shared(hashtextextended('quotaweir:' || $1, 0))`, drainLock)
	return err
}

// Rows are written in one order, so that ingest and the drain cannot deadlock. A late entry is dated after
// every closed cycle, whatever this replica's clock says. The LIMIT makes it one index probe for each row.
const post = `
	WITH e AS (
		SELECT tenant, at, domain, limit_name, meter, key_id,
			sum(valid) * 0.000001 AS valid, sum(overage) * 0.000001 AS overage, sum(limited) * 0.000001 AS limited, model
		FROM unnest($2::text[], $3::timestamptz[], $4::text[], $5::text[], $6::text[], $7::text[], $8::text[],
			$9::bigint[], $10::bigint[], $11::bigint[]) AS e (tenant, at, domain, limit_name, meter, key_id, model, valid, overage, limited)
		GROUP BY 1, 2, 3, 4, 5, 6, model
	), late AS (
		INSERT INTO late_usage
		SELECT tenant, greatest($1, (SELECT max(ends_at) FROM statements WHERE tenant = e.tenant)),
			domain, limit_name, meter, key_id, valid, overage, limited, model
		FROM e WHERE at < (SELECT ends_at FROM statements WHERE tenant = e.tenant AND starts_at <= e.at ORDER BY starts_at DESC LIMIT 1)
	), by_model AS (
		INSERT INTO model_usage AS u SELECT * FROM e WHERE model <> '' ORDER BY 1, 2, 3, 4, 5, 6, model
		ON CONFLICT (tenant, at, limit_name, key_id, meter, domain, model) DO UPDATE
		SET valid = u.valid + excluded.valid, overage = u.overage + excluded.overage, limited = u.limited + excluded.limited
	)
	INSERT INTO usage AS u (tenant, at, domain, limit_name, meter, key_id, valid, overage, limited)
	SELECT tenant, at, domain, limit_name, meter, key_id, sum(valid), sum(overage), sum(limited)
	FROM e GROUP BY 1, 2, 3, 4, 5, 6 ORDER BY 1, 2, 3, 4, 5, 6
	ON CONFLICT (tenant, limit_name, at, key_id, meter, domain) DO UPDATE
	SET valid = u.valid + excluded.valid, overage = u.overage + excluded.overage, limited = u.limited + excluded.limited`

// Post queues the statement that bills entries. It needs a system transaction that keeps their
// cycles from closing: by [LockForDrain], or by the lock on their tenant's events.
func Post(batch *pgx.Batch, entries []Entry, now time.Time) {
	if len(entries) == 0 {
		return
	}
	var (
		tenant, domain, limit, meter, key, model []string
		at                                       []time.Time
		valid, over, limited                     []int64
	)
	for _, e := range entries {
		tenant, at, domain, limit = append(tenant, e.Tenant), append(at, e.At), append(domain, e.Domain), append(limit, e.Limit)
		meter, key, model = append(meter, e.Meter), append(key, e.KeyID), append(model, e.Model)
		valid, over, limited = append(valid, int64(e.Valid)), append(over, int64(e.Over)), append(limited, int64(e.Limited))
	}
	batch.Queue(post, now, tenant, at, domain, limit, meter, key, model, valid, over, limited)
}

// Cycle is a stretch of one tenant's time.
type Cycle struct{ Start, End time.Time }

// Holds reports whether at is in the cycle.
func (c Cycle) Holds(at time.Time) bool { return !at.Before(c.Start) && at.Before(c.End) }

// Closed returns a tenant's closed cycles.
func Closed(ctx context.Context, tx pgx.Tx, tenant string) ([]Cycle, error) {
	rows, _ := tx.Query(ctx, `SELECT starts_at, ends_at FROM statements WHERE tenant = $1`, tenant)
	return pgx.CollectRows(rows, pgx.RowToStructByPos[Cycle])
}
