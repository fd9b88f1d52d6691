package charge

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
	"golang.org/x/sync/errgroup"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/ledger/internal/alert"
	"github.com/quotaweir/quotaweir/ledger/internal/core"
	"github.com/quotaweir/quotaweir/ledger/internal/db"
	"github.com/quotaweir/quotaweir/ledger/internal/event"
	"github.com/quotaweir/quotaweir/ledger/internal/rawevents"
	"github.com/quotaweir/quotaweir/ratelimit"
)

const (
	// keepKey is how long after a crash a ledger must run again for a report that was cut short to count once.
	keepKey = 72 * time.Hour
	// reportsAtOnce go to the store together.
	reportsAtOnce = 64
	rowsAtOnce    = 50
)

// report is one element of the column reports: a stored format.
type report struct {
	Subject
	At     time.Time    `json:"at"`
	Refund bool         `json:"refund,omitempty"`
	Usage  event.Meters `json:"usage"`
}

// Queue stores what a batch does to the counters, in the transaction that holds [rawevents.Lock].
func (t *Tariff) Queue(ctx context.Context, tx pgx.Tx, added, removed []rawevents.Stored) error {
	reports := t.reports(added, removed)
	if len(reports) == 0 {
		return nil
	}
	_, err := tx.Exec(ctx, `INSERT INTO charges (tenant, domain, reports) VALUES ($1, $2, $3)`, t.tenant.ID, t.domain.Name, reports)
	return err
}

// reports sums the events that reach the same counters.
func (t *Tariff) reports(added, removed []rawevents.Stored) []report {
	type key struct {
		Subject
		slot int64
	}
	sums := map[key]*report{}
	sum := func(s rawevents.Stored, sign amount.Amount) {
		k := key{t.SubjectOf(s.Event), s.At.UnixNano() / int64(t.grain)}
		r := sums[k]
		if r == nil {
			r = &report{Subject: k.Subject, Usage: event.Meters{}}
			sums[k] = r
		}
		if s.At.After(r.At) {
			r.At = s.At
		}
		for meter, a := range s.Charged {
			r.Usage[meter] = r.Usage[meter].Add(sign * a)
		}
	}
	for _, s := range removed {
		sum(s, -1)
	}
	for _, s := range added {
		sum(s, 1)
	}
	var reports []report
	for _, r := range sums {
		reports = t.appendPart(t.appendPart(reports, r, true), r, false)
	}
	return reports
}

// appendPart appends the meters of a sum that fell, or those that rose, if there are any.
func (t *Tariff) appendPart(reports []report, sum *report, refund bool) []report {
	part := report{Subject: sum.Subject, At: sum.At, Refund: refund, Usage: event.Meters{}}
	for meter, a := range sum.Usage {
		if a != 0 && a < 0 == refund {
			part.Usage[meter] = max(a, -a)
		}
	}
	if len(part.Usage) == 0 {
		return reports
	}
	// The engine would work out a meter that is not given, and so price it twice.
	for meter := range t.counted {
		part.Usage[meter] += 0
	}
	return append(reports, part)
}

// FlushAll finishes what a crash or an outage left.
func FlushAll(ctx context.Context, c *core.Core) error {
	var tenants []string
	err := c.DB.System(ctx, func(tx pgx.Tx) error {
		return tx.QueryRow(ctx, `SELECT ARRAY(SELECT DISTINCT tenant FROM charges)`).Scan(&tenants)
	})
	if err == nil && len(tenants) > 0 {
		err = c.Refresh(ctx)
	}
	if err != nil {
		return err
	}
	for _, tenant := range tenants {
		err = errors.Join(err, Flush(ctx, c, tenant))
	}
	return err
}

// Flush sends a tenant's queued reports. Call Refresh first, so that the engine knows the tenant's limits.
func Flush(ctx context.Context, c *core.Core, tenant string) error {
	for full := true; full; {
		err := c.DB.Tenant(ctx, tenant, func(tx pgx.Tx) (err error) {
			full, err = flushSome(ctx, c, tx, tenant)
			return err
		})
		if err != nil {
			return fmt.Errorf("count the events of %s: %w", tenant, err)
		}
	}
	return nil
}

type queued struct {
	Turn       int64
	ID, Domain string
	Reports    []report
}

func flushSome(ctx context.Context, c *core.Core, tx pgx.Tx, tenant string) (full bool, err error) {
	// A counter stops at zero, so a refund must not overtake the charge that it takes back.
	if err := db.Lock(ctx, tx, "charges:"+tenant); err != nil {
		return false, err
	}
	rows, _ := tx.Query(ctx, `SELECT turn, id::text, domain, reports FROM charges WHERE tenant = $1 ORDER BY turn LIMIT $2`, tenant, rowsAtOnce)
	batches, err := pgx.CollectRows(rows, pgx.RowToStructByPos[queued])
	if err != nil || len(batches) == 0 {
		return false, err
	}
	for i := range batches {
		// Refunds go first: the other way round, a replaced event would for a moment count twice.
		for _, refunds := range [...]bool{true, false} {
			if err := batches[i].send(ctx, c, tenant, refunds); err != nil {
				return false, err
			}
		}
	}
	// If this commit is lost, the reports are only sent again.
	_, err = tx.Exec(ctx, `WITH done AS (DELETE FROM charges WHERE tenant = $1 AND turn <= $2)
		SELECT set_config('synchronous_commit', 'off', true)`, tenant, batches[len(batches)-1].Turn)
	if err != nil {
		return false, err
	}
	return len(batches) == rowsAtOnce, alert.Watch(ctx, tx, tenant, c.Now())
}

func (q *queued) send(ctx context.Context, c *core.Core, tenant string, refunds bool) error {
	if c.Engine.Policy().Domain(q.Domain) == nil { // renamed since
		domain, err := c.Domain()
		if err != nil {
			return err
		}
		q.Domain = domain.Name
	}
	var group errgroup.Group
	group.SetLimit(reportsAtOnce)
	for i, r := range q.Reports {
		if r.Refund != refunds {
			continue
		}
		group.Go(func() error {
			err := deliver(ctx, c, tenant, &ratelimit.Report{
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
