package drain

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/quotaweir/quotaweir/internal/tally"
	"github.com/quotaweir/quotaweir/ledger/internal/books"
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
			unread, cause = append(unread, []any{b.ID, []byte(row.Name), db.Amount(row.Within), db.Amount(row.Past), tally.Format}), err
		}
	}
	if unread == nil {
		return tallies, nil
	}
	d.Log.Error("rows of the backlog cannot be read, and are kept in the table quotaweir.unread_rows", "rows", len(unread), "error", cause)
	var inserts pgx.Batch
	for _, args := range unread {
		inserts.Queue(`INSERT INTO unread_rows (batch, name, within, past, tried) VALUES ($1, $2, $3, $4, $5)`, args...)
	}
	return tallies, tx.SendBatch(ctx, &inserts).Close()
}

// takeSetAside removes and returns some of the rows that an older ledger could not read.
func takeSetAside(ctx context.Context, tx pgx.Tx) (batches []store.Batch, err error) {
	const atOnce = 10_000
	rows, _ := tx.Query(ctx, `DELETE FROM unread_rows WHERE ctid = ANY (ARRAY(SELECT ctid FROM unread_rows WHERE tried < $1 LIMIT $2))
		RETURNING batch, name, within, past`, tally.Format, atOnce)
	var (
		id   string
		name []byte
		row  store.Row
	)
	_, err = pgx.ForEachRow(rows, []any{&id, &name, (*db.Amount)(&row.Within), (*db.Amount)(&row.Past)}, func() error {
		if len(batches) == 0 || batches[len(batches)-1].ID != id {
			batches = append(batches, store.Batch{ID: id})
		}
		last := &batches[len(batches)-1]
		row.Name = string(name)
		last.Rows = append(last.Rows, row)
		return nil
	})
	return batches, err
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
	for _, part := range []*string{&n.Domain, &n.Tenant, &n.KeyID, &n.Limit, &n.Meter, &n.Model} {
		*part = db.Storable(*part)
	}
	return n, nil
}

// saveTallies adds each row to the table of its kind.
func saveTallies(ctx context.Context, tx pgx.Tx, tallies []core.Tally, now time.Time) error {
	var (
		entries  []books.Entry
		refusals []core.Tally
	)
	for _, t := range tallies {
		row := books.Row{Tenant: t.Tenant, Domain: t.Domain, Limit: t.Limit, Meter: t.Meter, KeyID: t.KeyID, Model: t.Model, At: t.At}
		switch t.Kind {
		case tally.Usage:
			entries = append(entries, books.Entry{Row: row, Valid: t.Within, Over: t.Past})
		case tally.Limited:
			entries = append(entries, books.Entry{Row: row, Limited: t.Within})
		default:
			refusals = append(refusals, t)
		}
	}
	var batch pgx.Batch
	books.Post(&batch, entries, now)
	queueRefusals(&batch, refusals)
	return tx.SendBatch(ctx, &batch).Close()
}

func queueRefusals(batch *pgx.Batch, refusals []core.Tally) {
	if len(refusals) == 0 {
		return
	}
	var (
		kind, tenant, domain, limit []string
		at                          []time.Time
		millionths                  []int64
	)
	for _, t := range refusals {
		kind, tenant, domain = append(kind, string(rune(t.Kind))), append(tenant, t.Tenant), append(domain, t.Domain)
		limit, at, millionths = append(limit, t.Limit), append(at, t.At), append(millionths, int64(t.Within))
	}
	batch.Queue(`
		WITH t AS (
			SELECT kind, tenant, domain, limit_name, at, millionths * 0.000001 AS requests
			FROM unnest($1::text[], $2::text[], $3::text[], $4::text[], $5::timestamptz[], $6::bigint[])
				AS t (kind, tenant, domain, limit_name, at, millionths)
		), denied AS (
			INSERT INTO denials AS d (tenant, at, domain, limit_name, requests)
			SELECT tenant, at, domain, limit_name, sum(requests) FROM t WHERE kind = 'd' GROUP BY 1, 2, 3, 4
			ON CONFLICT (tenant, at, limit_name, domain) DO UPDATE SET requests = d.requests + excluded.requests
		)
		INSERT INTO feature_refusals AS f (tenant, at, feature, requests)
		SELECT tenant, at, limit_name, sum(requests) FROM t WHERE kind = 'f' GROUP BY 1, 2, 3
		ON CONFLICT (tenant, at, feature) DO UPDATE SET requests = f.requests + excluded.requests`,
		kind, tenant, domain, limit, at, millionths)
}
