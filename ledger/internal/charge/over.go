package charge

import (
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/ledger/internal/books"
	"github.com/quotaweir/quotaweir/store"
)

// totalsGrace keeps a window's total for longer than any event may be late.
const totalsGrace = 35 * 24 * time.Hour

// totalOf is the SQL for the ledger's own total, at the time $1, of the counter c.name.
const totalOf = `coalesce((SELECT sum(billed) FROM event_totals WHERE counter = sha256(c.name) AND expires_at > $1), 0)
	+ coalesce((SELECT sum(used - moved) FROM counters WHERE name = c.name AND expires_at > $1), 0)`

// totalUntil returns until when a posting is in its counter's total. A rate has no window, and so no total.
func (p *place) totalUntil() time.Time {
	switch {
	case !p.recorded() || p.Kind == store.Bucket:
		return time.Time{}
	case p.Kind == store.Rolling:
		return time.UnixMilli(p.End)
	}
	return time.UnixMilli(p.End).Add(totalsGrace)
}

// entries divides the recorded changes, in their order, into valid and over.
func (b *Bill) entries(totals map[string]*total, lowered map[window]*billed) []books.Entry {
	var sums exactSums[books.Row]
	for i := range b.changes {
		c := &b.changes[i]
		if !c.recorded() {
			continue
		}
		row, change, size := b.rowOf(&c.place), amount.Amount(c.Amount), amount.Amount(c.Size)
		var over amount.Amount
		counted := c.totalUntil().After(b.now)
		if counted {
			over = totals[c.Name].past(change, size)
			totals[c.Name].add(change)
		}
		if change < 0 {
			has := lowered[windowOf(&c.place, row)]
			if !counted && c.Kind == store.Window {
				over = change // the total is forgotten, and what was over came last
			}
			// After a reset or a change of the quota the total misleads, so a fall takes only from what is there.
			over = -max(min(max(-over, -change-max(has.valid.above(0), 0)), has.over.above(0)), 0)
		}
		sums.add(row, change-over, over)
		for w, has := range lowered {
			if w.holds(row) {
				has.valid.add(change - over)
				has.over.add(over)
			}
		}
	}
	entries := make([]books.Entry, len(sums.items))
	for i, s := range sums.items {
		entries[i] = books.Entry{Row: s.key, Valid: s.a, Over: s.b}
	}
	return entries
}

// addToTotals locks the totals that the changes reach, and adds to them.
// Once batch is sent, the result has them as they were, by counter.
func (b *Bill) addToTotals(batch *pgx.Batch) map[string]*total {
	type part struct {
		name  string
		until time.Time
	}
	var sums exactSums[part]
	for i := range b.changes {
		if c := &b.changes[i]; c.totalUntil().After(b.now) {
			sums.add(part{c.Name, c.totalUntil()}, amount.Amount(c.Amount), 0)
		}
	}
	totals := map[string]*total{}
	if len(sums.items) == 0 {
		return totals
	}
	var (
		names      [][]byte
		until      []time.Time
		millionths []int64
	)
	for _, s := range sums.items {
		names, until, millionths = append(names, []byte(s.key.name)), append(until, s.key.until), append(millionths, int64(s.a))
	}
	batch.Queue(`INSERT INTO event_totals AS t SELECT sha256(name), until, sum(millionths) * 0.000001
		FROM unnest($1::bytea[], $2::timestamptz[], $3::bigint[]) AS c (name, until, millionths) GROUP BY 1, 2 ORDER BY 1, 2
		ON CONFLICT (counter, expires_at) DO UPDATE SET billed = t.billed + excluded.billed`, names, until, millionths)
	batch.Queue(`SELECT name, `+totalOf+` - added FROM (
			SELECT name, sum(millionths) * 0.000001 AS added FROM unnest($2::bytea[], $3::bigint[]) AS c (name, millionths) GROUP BY 1
		) AS c`, b.now, names, millionths,
	).Query(func(rows pgx.Rows) error { return scanTotals(rows, totals) })
	return totals
}

func scanTotals(rows pgx.Rows, into map[string]*total) error {
	defer rows.Close()
	for rows.Next() {
		var name []byte
		sum := new(total)
		if err := rows.Scan(&name, sum); err != nil {
			return err
		}
		into[string(name)] = sum
	}
	return rows.Err()
}

// window is a tenant's rows of one limit in one window.
type window struct {
	tenant, domain, limit, meter string
	books.Cycle
}

func windowOf(p *place, row books.Row) window {
	w := window{row.Tenant, row.Domain, row.Limit, row.Meter, books.Cycle{Start: row.At, End: row.At.Add(time.Second)}}
	if p.Kind != store.Bucket {
		w.Start, w.End = time.UnixMilli(min(p.Start, p.Hour)), time.UnixMilli(p.End)
	}
	return w
}

func (w window) holds(r books.Row) bool {
	return w.Holds(r.At) && w == (window{r.Tenant, r.Domain, r.Limit, r.Meter, w.Cycle})
}

type billed struct{ valid, over total }

// loadLowered returns, once batch is sent, what the books have in each window that a change lowers.
func (b *Bill) loadLowered(batch *pgx.Batch) map[window]*billed {
	lowered := map[window]*billed{}
	for i := range b.changes {
		c := &b.changes[i]
		if c.Amount > 0 || !c.recorded() {
			continue
		}
		if w := windowOf(&c.place, b.rowOf(&c.place)); lowered[w] == nil {
			has := new(billed)
			lowered[w] = has
			batch.Queue(`SELECT sum(valid), sum(overage) FROM usage
				WHERE tenant = $1 AND domain = $2 AND limit_name = $3 AND meter = $4 AND at >= $5 AND at < $6`,
				w.tenant, w.domain, w.limit, w.meter, w.Start, w.End,
			).QueryRow(func(row pgx.Row) error { return row.Scan(&has.valid, &has.over) })
		}
	}
	return lowered
}
