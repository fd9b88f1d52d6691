package billing

import (
	"cmp"
	"context"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	quotaweirv1 "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/internal/account"
	"github.com/quotaweir/quotaweir/ledger/internal/core"
	"github.com/quotaweir/quotaweir/ledger/internal/db"
	"github.com/quotaweir/quotaweir/ledger/internal/rpc"
)

// listing is a walk through statements, by tenant and then by time.
type listing struct {
	// tenant is empty for all, and date for every cycle.
	tenant, date string
	by           grouping
	now          time.Time
}

func (s *service) ListStatements(ctx context.Context, r *quotaweirv1.ListStatementsRequest) (*quotaweirv1.ListStatementsResponse, error) {
	c, err := s.Guard.Authorize(ctx, rpc.Read, r)
	if err != nil {
		return nil, err
	}
	c.Tenant = db.Storable(c.Tenant)
	l := listing{tenant: c.Tenant, date: r.GetDate(), now: s.Now()}
	if l.by.byModel, l.by.byKey, err = rpc.GroupBy(r.GetGroupBy(), "model", "key_id"); err != nil {
		return nil, err
	}
	page, err := rpc.PageOf(r)
	if err = cmp.Or(err, rpc.OneOf("format", cmp.Or(r.GetFormat(), "json"), "json", "csv")); err != nil {
		return nil, err
	}
	out := new(quotaweirv1.ListStatementsResponse)
	return out, s.Guard.As(ctx, c, func(tx pgx.Tx) error {
		if err := db.UseIndexes(ctx, tx); err != nil {
			return err
		}
		schedule, err := core.UsageSchedule(ctx, tx, l.tenant)
		if err == nil && l.date != "" {
			_, err = instantOf(l.date, schedule)
		}
		if err != nil {
			return err
		}
		if r.GetFormat() == "csv" {
			out.Csv, err = l.table(ctx, tx)
			return err
		}
		statements, err := l.next(ctx, tx, page.After, page.Limit())
		if err != nil {
			return err
		}
		out.Statements, out.NextPageToken = rpc.Cut(page, statements, keyOf)
		return fill(ctx, tx, out.Statements, l.by)
	})
}

// keyOf is the place in a listing just after a statement.
func keyOf(s *quotaweirv1.Statement) string {
	return strconv.FormatInt(s.To.GetSeconds(), 10) + " " + s.Tenant
}

// next returns, without lines, up to limit statements from a place on.
func (l *listing) next(ctx context.Context, tx pgx.Tx, place string, limit int) (statements []*quotaweirv1.Statement, err error) {
	seconds, tenant, _ := strings.Cut(cmp.Or(place, "0"), " ")
	unix, err := strconv.ParseInt(seconds, 10, 40)
	if err != nil {
		return nil, rpc.Invalid("page_token", "is not a next_page_token of this list")
	}
	resumed := tenant
	for first := true; len(statements) < limit; first = false {
		holders, err := l.holders(ctx, tx, tenant, first, limit)
		if err != nil || len(holders) == 0 {
			return statements, err
		}
		for _, h := range holders {
			var since time.Time
			if tenant = h.ID; tenant == resumed {
				since = time.Unix(unix, 0)
			}
			if statements, err = l.appendCycles(statements, h, since, limit); err != nil {
				return nil, err
			}
		}
	}
	return statements, nil
}

// holder is a tenant that has an account or usage.
type holder struct {
	account.Tenant
	earliest time.Time
}

// holders returns up to limit tenants after one, or from it on.
func (l *listing) holders(ctx context.Context, tx pgx.Tx, after string, inclusive bool, limit int) ([]*holder, error) {
	// Each step is one index probe, however much usage a tenant has.
	ids := `(
		WITH RECURSIVE used (id) AS (
			SELECT min(tenant) FROM usage WHERE tenant >= @after
			UNION ALL SELECT (SELECT min(tenant) FROM usage WHERE tenant > id) FROM used WHERE id IS NOT NULL
		) SELECT id FROM used LIMIT @limit + 2
	) UNION (SELECT id FROM tenants WHERE id >= @after ORDER BY id LIMIT @limit + 2)`
	if l.tenant != "" {
		ids = `SELECT @tenant::text COLLATE "C" AS id`
	}
	rows, _ := tx.Query(ctx, `
		SELECT ids.id, coalesce(timezone, ''), coalesce(cycle = 'week', false), coalesce(to_char(cycle_anchor, 'YYYY-MM-DD'), ''), cycles,
			least(@now, (SELECT min(at) FROM usage WHERE tenant = ids.id), (SELECT min(starts_at) FROM statements WHERE tenant = ids.id))
		FROM (SELECT id FROM (`+ids+`) AS found WHERE id > @after OR (@inclusive AND id = @after) ORDER BY id LIMIT @limit) AS ids
		LEFT JOIN LATERAL (SELECT * FROM tenants WHERE id = ids.id LIMIT 1) AS t ON true ORDER BY ids.id`,
		pgx.NamedArgs{"tenant": l.tenant, "after": after, "inclusive": inclusive && after != "", "limit": limit, "now": l.now})
	return pgx.CollectRows(rows, func(row pgx.CollectableRow) (*holder, error) {
		h := new(holder)
		return h, row.Scan(&h.ID, &h.Timezone, &h.Weekly, &h.Anchor, &h.Cycles, &h.earliest)
	})
}

// appendCycles appends a tenant's statements that end after since, until there are limit in all.
func (l *listing) appendCycles(to []*quotaweirv1.Statement, h *holder, since time.Time, limit int) ([]*quotaweirv1.Statement, error) {
	schedule, err := h.Schedule()
	if err != nil {
		return nil, err
	}
	first, _ := schedule.Window(h.earliest)
	last, _ := schedule.Window(l.now)
	if l.date != "" {
		at, err := instantOf(l.date, schedule)
		if err != nil {
			return nil, err
		}
		if at, _ = schedule.Window(at); at.Before(first) || at.After(last) {
			return to, nil
		}
		first, last = at, at
	}
	if since.After(first) {
		first = since
	}
	for at := first; !at.After(last) && len(to) < limit; {
		s := statementAt(h.ID, schedule, at)
		to, at = append(to, s), s.To.AsTime()
	}
	return to, nil
}

// table returns every line as CSV.
func (l *listing) table(ctx context.Context, tx pgx.Tx) (string, error) {
	const atOnce = 1000
	rows := [][]string{strings.Fields("tenant from to closed domain limit_name meter model key_id valid over limited late")}
	for place := ""; ; {
		statements, err := l.next(ctx, tx, place, atOnce)
		if err == nil {
			err = fill(ctx, tx, statements, l.by)
		}
		if err != nil {
			return "", err
		}
		for _, s := range statements {
			place = keyOf(s)
			from, to := s.From.AsTime().Format(time.RFC3339), s.To.AsTime().Format(time.RFC3339)
			for _, line := range s.Lines {
				rows = append(rows, []string{
					rpc.Cell(s.Tenant), from, to, strconv.FormatBool(s.Closed), rpc.Cell(line.Domain), rpc.Cell(line.LimitName),
					rpc.Cell(line.Meter), rpc.Cell(line.Model), rpc.Cell(line.KeyId), line.Valid, line.Over, line.Limited, line.Late,
				})
			}
		}
		switch {
		case len(rows) > rpc.MaxCSVRows+1:
			return "", rpc.Invalid("date", "the statements have more than %d lines: give a date or a tenant, or page through JSON", rpc.MaxCSVRows)
		case len(statements) < atOnce:
			return rpc.CSV(rows), nil
		}
	}
}
