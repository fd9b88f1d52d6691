package charge

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
	"golang.org/x/sync/errgroup"

	"github.com/quotaweir/quotaweir/internal/quote"
	"github.com/quotaweir/quotaweir/ledger/internal/alert"
	"github.com/quotaweir/quotaweir/ledger/internal/core"
	"github.com/quotaweir/quotaweir/ledger/internal/db"
	"github.com/quotaweir/quotaweir/ledger/internal/event"
	"github.com/quotaweir/quotaweir/ledger/internal/rawevents"
	"github.com/quotaweir/quotaweir/ratelimit"
)

// A ledger of schema version 3 billed an event by reporting it to the engine, from the
// table charges, and kept no postings. This file has all that is left of that.

// report is one element of the column charges.reports.
type report struct {
	Subject
	At     time.Time    `json:"at"`
	Refund bool         `json:"refund,omitempty"`
	Usage  event.Meters `json:"usage"`
}

type queuedReports struct {
	Turn       int64
	ID, Domain string
	Reports    []report
}

// Settle returns once the events that an older ledger took for a tenant are in the books.
func Settle(ctx context.Context, c *core.Core, tenant string) error {
	if err := FlushOlder(ctx, c, tenant); err != nil {
		return err
	}
	return c.Drain(ctx)
}

// FlushOlder sends the reports that an older ledger queued for a tenant, under the keys that it would use.
func FlushOlder(ctx context.Context, c *core.Core, tenant string) error {
	if err := c.Refresh(ctx); err != nil {
		return err
	}
	return untilEmpty(ctx, c, tenant, flushReports)
}

func flushReports(ctx context.Context, c *core.Core, tx pgx.Tx, tenant string) (int, error) {
	rows, _ := tx.Query(ctx, `SELECT turn, id::text, domain, reports FROM charges WHERE tenant = $1 ORDER BY turn LIMIT $2`,
		tenant, rowsAtOnce)
	queue, err := pgx.CollectRows(rows, pgx.RowToStructByPos[queuedReports])
	if err != nil || len(queue) == 0 {
		return 0, err
	}
	for i := range queue {
		// Refunds go first: the other way round, a replaced event would for a moment count twice.
		for _, refunds := range [...]bool{true, false} {
			if err := queue[i].send(ctx, c, tenant, refunds); err != nil {
				return 0, err
			}
		}
	}
	if _, err = tx.Exec(ctx, `DELETE FROM charges WHERE tenant = $1 AND turn <= $2`, tenant, queue[len(queue)-1].Turn); err != nil {
		return 0, err
	}
	return len(queue), alert.Watch(ctx, tx, tenant, c.Now())
}

func (q *queuedReports) send(ctx context.Context, c *core.Core, tenant string, refunds bool) error {
	if c.Engine.Policy().Domain(q.Domain) == nil { // renamed since
		domain, err := c.Domain()
		if err != nil {
			return err
		}
		q.Domain = domain.Name
	}
	var group errgroup.Group
	group.SetLimit(callsAtOnce)
	for i, r := range q.Reports {
		if r.Refund != refunds {
			continue
		}
		group.Go(func() error {
			err := deliver(ctx, c, &ratelimit.Report{
				Domain: q.Domain, Attributes: r.Attributes(tenant), Usage: r.Usage, At: r.At, Refund: r.Refund, Partial: true,
				IdempotencyKey: fmt.Sprintf("events:%s:%d", q.ID, i), KeepKey: keepKey,
			})
			if errors.Is(err, ratelimit.ErrInvalid) {
				// No retry would help, and the tenant's later events wait behind this one.
				c.Log.ErrorContext(ctx, "the policy refuses to count some usage events", "tenant", tenant, "error", err)
				return nil
			}
			return err
		})
	}
	return group.Wait()
}

// deliver sends a report, but refunds no meter whose counter has [overflowed].
func deliver(ctx context.Context, c *core.Core, r *ratelimit.Report) error {
	if r.Refund {
		nothing := make(ratelimit.Usage, len(r.Usage))
		for meter := range r.Usage {
			nothing[meter] = 0
		}
		levels, err := c.Engine.Report(ctx, &ratelimit.Report{
			Domain: r.Domain, Attributes: r.Attributes, Usage: nothing, At: r.At, Partial: true,
		})
		if err != nil {
			return err
		}
		for _, s := range levels.Limits {
			if s.Used >= overflowed {
				r.Usage[s.Limit.Meter] = 0
			}
		}
	}
	_, err := c.Engine.Report(ctx, r)
	return err
}

// presume makes postings for an older ledger's event: one on each limit that counts a meter which it was charged.
// It leaves out a recorded limit that is younger than the event or, if the books are settled, has less in that hour.
func (b *Bill) presume(ctx context.Context, s rawevents.Stored, q *quote.Quote, settled bool) (held []posting, err error) {
	for i := range q.Lines {
		line := &q.Lines[i]
		if line.Amount == 0 || s.Charged[line.Row.Meter] == 0 {
			continue
		}
		p := b.layer(line, 0, s.At)
		p.Model = ""
		charged := true
		if row := b.rowOf(&p.place); p.recorded() {
			err := b.tx.QueryRow(ctx, `SELECT
				NOT EXISTS (SELECT FROM quotas WHERE tenant = $1 AND $2 = '' AND $9 || name = $3 AND created_at > $6)
				AND NOT EXISTS (SELECT FROM budgets WHERE tenant = $1 AND $2 = '' AND $10 || name = $3 AND created_at > $6)
				AND (NOT $7 OR $8 <= (SELECT coalesce(sum(valid + overage), 0) FROM usage WHERE tenant = $1 AND domain = $2
					AND limit_name = $3 AND meter = $4 AND key_id = '' AND at >= $5 AND at < $5 + interval '1 hour'))`,
				row.Tenant, row.Domain, row.Limit, row.Meter, s.At.Truncate(time.Hour), s.Received, settled && p.Tenant == "",
				db.Amount(p.Amount), core.QuotaPrefix, core.BudgetPrefix).Scan(&charged)
			if err != nil {
				return nil, err
			}
		}
		if charged {
			held = append(held, p)
		}
	}
	return held, nil
}
