package drain

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/quotaweir/quotaweir/internal/tally"
	"github.com/quotaweir/quotaweir/ledger/internal/core"
	"github.com/quotaweir/quotaweir/ledger/internal/db"
	"github.com/quotaweir/quotaweir/store"
)

// read appends a batch's rows to tallies. One that it cannot read is set aside, and holds up nothing.
func (d *drainer) read(ctx context.Context, tx pgx.Tx, tallies []core.Tally, b store.Batch) ([]core.Tally, error) {
	var (
		unread [][]any
		cause  error
	)
	for _, row := range b.Rows {
		if name, err := parse(row.Name); err == nil {
			tallies = append(tallies, core.Tally{Name: name, Within: row.Within, Past: row.Past})
		} else {
			unread, cause = append(unread, []any{b.ID, []byte(row.Name), db.Amount(row.Within), db.Amount(row.Past)}), err
		}
	}
	if unread == nil {
		return tallies, nil
	}
	d.Log.Error("rows of the backlog cannot be read, and are kept in the table quotaweir.unread_rows", "rows", len(unread), "error", cause)
	var inserts pgx.Batch
	for _, args := range unread {
		inserts.Queue(`INSERT INTO unread_rows (batch, name, within, past) VALUES ($1, $2, $3, $4)`, args...)
	}
	return tallies, tx.SendBatch(ctx, &inserts).Close()
}

// parse reads a row's name, and leaves nothing in it that PostgreSQL would refuse.
func parse(text string) (tally.Name, error) {
	n, err := tally.Parse(text)
	sane := func(t time.Time) bool { return t.Year() >= 1 && t.Year() <= 9999 }
	switch {
	case err != nil:
		return n, err
	case n.Kind != tally.Usage && n.Kind != tally.Limited && n.Kind != tally.Denials && n.Kind != tally.Feature:
		return n, fmt.Errorf("backlog row %.80q is of an unknown kind", text)
	case n.CounterKind != 0 && n.CounterKind != store.Window && n.CounterKind != store.Rolling || n.Counter.Shard >= store.Shards:
		return n, fmt.Errorf("backlog row %.80q names a counter that cannot be restored", text)
	case !sane(n.At) || !sane(n.Expires):
		return n, fmt.Errorf("backlog row %.80q has a time out of range", text)
	}
	for _, part := range []*string{&n.Domain, &n.Tenant, &n.KeyID, &n.Limit, &n.Meter} {
		*part = db.Storable(*part)
	}
	return n, nil
}

// saveTallies adds each row to the table of its kind. Amounts travel as millionths.
func saveTallies(ctx context.Context, tx pgx.Tx, tallies []core.Tally) error {
	var (
		kind, tenant, domain, limit, meter, key []string
		at                                      []time.Time
		within, past                            []int64
	)
	for _, t := range tallies {
		kind, tenant, domain = append(kind, string(rune(t.Kind))), append(tenant, t.Tenant), append(domain, t.Domain)
		limit, meter, key = append(limit, t.Limit), append(meter, t.Meter), append(key, t.KeyID)
		at, within, past = append(at, t.At), append(within, int64(t.Within)), append(past, int64(t.Past))
	}
	_, err := tx.Exec(ctx, `
		WITH t AS (
			SELECT kind, tenant, domain, limit_name, meter, key_id, at, within * 0.000001 AS within, past * 0.000001 AS past
			FROM unnest($1::text[], $2::text[], $3::text[], $4::text[], $5::text[], $6::text[], $7::timestamptz[], $8::bigint[], $9::bigint[])
				AS t (kind, tenant, domain, limit_name, meter, key_id, at, within, past)
		), denied AS (
			INSERT INTO denials AS d (tenant, at, domain, limit_name, requests)
			SELECT tenant, at, domain, limit_name, sum(within) FROM t WHERE kind = 'd' GROUP BY 1, 2, 3, 4
			ON CONFLICT (tenant, at, limit_name, domain) DO UPDATE SET requests = d.requests + excluded.requests
		), refused AS (
			INSERT INTO feature_refusals AS f (tenant, at, feature, requests)
			SELECT tenant, at, limit_name, sum(within) FROM t WHERE kind = 'f' GROUP BY 1, 2, 3
			ON CONFLICT (tenant, at, feature) DO UPDATE SET requests = f.requests + excluded.requests
		)
		INSERT INTO usage AS u (tenant, at, domain, limit_name, meter, key_id, valid, overage, limited)
		SELECT tenant, at, domain, limit_name, meter, key_id,
			coalesce(sum(within) FILTER (WHERE kind = 'u'), 0), coalesce(sum(past) FILTER (WHERE kind = 'u'), 0),
			coalesce(sum(within) FILTER (WHERE kind = 'l'), 0)
		FROM t WHERE kind IN ('u', 'l') GROUP BY 1, 2, 3, 4, 5, 6
		ON CONFLICT (tenant, limit_name, at, key_id, meter, domain) DO UPDATE
		SET valid = u.valid + excluded.valid, overage = u.overage + excluded.overage, limited = u.limited + excluded.limited`,
		kind, tenant, domain, limit, meter, key, at, within, past)
	return err
}
