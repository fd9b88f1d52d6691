package usage

import (
	"context"
	"errors"
	"maps"
	"time"

	"github.com/jackc/pgx/v5"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/quotaweir/quotaweir/internal/account"
	"github.com/quotaweir/quotaweir/internal/calendar"
	"github.com/quotaweir/quotaweir/ledger/internal/core"
	"github.com/quotaweir/quotaweir/ledger/internal/db"
	"github.com/quotaweir/quotaweir/ledger/internal/rpc"
	"github.com/quotaweir/quotaweir/policy"
)

type periodRequest interface {
	rpc.TenantRequest
	GetFrom() string
	GetTo() string
}

type selectionRequest interface {
	periodRequest
	GetKeyId() string
	GetMeter() string
	GetLimitName() string
	GetDomain() string
	GetModel() string
}

// period is a stretch of the time of one tenant, or of all if that is empty.
type period struct {
	tenant   string
	zone     *time.Location
	from, to time.Time
	schedule account.Schedule
}

// selection is one limit's usage in a period.
type selection struct {
	period
	domain, limit, meter, keyID, model string
}

func (s *service) withPeriod(ctx context.Context, r periodRequest, fn func(pgx.Tx, period) error) error {
	c, err := s.Guard.Authorize(ctx, rpc.Read, r)
	if err != nil {
		return err
	}
	c.Tenant = db.Storable(c.Tenant)
	return s.Guard.As(ctx, c, func(tx pgx.Tx) error {
		schedule, err := core.UsageSchedule(ctx, tx, c.Tenant)
		if err != nil {
			return err
		}
		p, err := periodOf(r, schedule, s.Now())
		if err != nil {
			return err
		}
		p.tenant = c.Tenant
		return fn(tx, p)
	})
}

func periodOf(r periodRequest, schedule account.Schedule, now time.Time) (p period, err error) {
	p.zone, p.schedule = schedule.Zone(now), schedule
	start, end := schedule.Window(now)
	if p.to, err = rpc.Time("to", r.GetTo(), p.zone, end); err != nil {
		return p, err
	}
	if r.GetTo() != "" {
		start, _ = schedule.Window(p.to.Add(-time.Nanosecond))
	}
	if p.from, err = rpc.Time("from", r.GetFrom(), p.zone, start); err != nil {
		return p, err
	}
	if !p.from.Before(p.to) {
		return p, rpc.Invalid("from", "must be before to, which is %s and is left out", p.to.In(p.zone).Format(time.RFC3339))
	}
	return p, nil
}

// checkHours is [rpc.WholeHours] for some rows of usage or denials, whose hours are also divided where a day or a cycle starts.
func (p period) checkHours(ctx context.Context, tx pgx.Tx, now time.Time, table, where string, args pgx.NamedArgs) error {
	return rpc.WholeHours(p.from, p.to, now, func(hour, bound time.Time) (divided bool, err error) {
		zone := p.schedule.Zone(bound)
		if bound.Equal(calendar.Start(bound.In(zone), zone)) || bound.Equal(p.schedule.Rule(bound).From) {
			return false, nil
		}
		args = maps.Clone(args)
		args["from"], args["to"] = hour, bound
		err = tx.QueryRow(ctx, `SELECT EXISTS (SELECT FROM `+table+` WHERE `+where+`)`, args).Scan(&divided)
		return divided, err
	})
}

// pick returns what r selects. After a NotFound error that is no usage at all.
func (s *service) pick(ctx context.Context, tx pgx.Tx, r selectionRequest, p period) (*selection, error) {
	q := &selection{period: p, domain: r.GetDomain(), limit: r.GetLimitName(), meter: r.GetMeter(), keyID: r.GetKeyId(), model: r.GetModel()}
	if err := s.pickLimit(ctx, tx, q); err != nil {
		return q, err
	}
	where, args := q.where()
	return q, p.checkHours(ctx, tx, s.Now(), q.table(), where, args)
}

// pickLimit completes q with the first recorded limit that fits what it has:
// of the policy, else of the tenant, else one that is gone but left usage.
func (s *service) pickLimit(ctx context.Context, tx pgx.Tx, q *selection) error {
	own, err := s.Domain()
	if err != nil {
		return err
	}
	fits := func(want, have string) bool { return want == "" || want == have }
	for _, d := range append([]*policy.Domain{own}, s.Engine.Policy().Domains()...) {
		for _, l := range d.Limits {
			if l.Record && fits(q.domain, d.Name) && fits(q.limit, l.Name) && fits(q.meter, l.Meter) {
				q.domain, q.limit, q.meter = d.Name, l.Name, l.Meter
				return nil
			}
		}
	}
	args := pgx.NamedArgs{"tenant": q.tenant, "domain": q.domain, "limit": q.limit, "meter": q.meter, "quota": core.QuotaPrefix, "budget": core.BudgetPrefix}
	args["from"], args["to"] = q.from, q.to
	for _, from := range []string{
		`(SELECT tenant, '' AS domain, @quota || name AS limit_name, meter FROM quotas) AS q`,
		`(SELECT tenant, '' AS domain, @budget || name AS limit_name, meter FROM budgets) AS b`,
		`(SELECT * FROM usage WHERE at >= @from AND at < @to) AS u`, // spares a look at all history
		`usage`,
	} {
		err := tx.QueryRow(ctx, `SELECT domain, limit_name, meter FROM `+from+` WHERE `+q.tenantFilter()+`
			AND @domain IN ('', domain) AND @limit IN ('', limit_name) AND @meter IN ('', meter) ORDER BY limit_name LIMIT 1`, args).Scan(&q.domain, &q.limit, &q.meter)
		if !errors.Is(err, pgx.ErrNoRows) {
			return err
		}
	}
	switch {
	case q.limit != "":
		return rpc.FieldError(codes.NotFound, "limit_name", "no recorded limit is named %.128q%s", q.limit, onMeter(q.meter))
	case q.meter != "":
		return rpc.FieldError(codes.NotFound, "meter", "no recorded limit counts %.128q", q.meter)
	}
	return status.Error(codes.NotFound, "no limit records usage: give one `record: true` in the policy, or give the tenant a quota or a budget")
}

func onMeter(meter string) string {
	if meter == "" {
		return ""
	}
	return " and counts " + db.Storable(meter)
}

// tenantFilter is written out for each case, so that each gets the plan that suits it.
func (p period) tenantFilter() string {
	if p.tenant == "" {
		return "true"
	}
	return "tenant = @tenant"
}

func (q *selection) table() string {
	if q.model != "" {
		return "model_usage"
	}
	return "usage"
}

func (q *selection) where() (string, pgx.NamedArgs) {
	where := q.tenantFilter() + ` AND limit_name = @limit AND at >= @from AND at < @to
		AND domain = @domain AND meter = @meter AND @key IN ('', key_id)`
	if q.model != "" {
		where += ` AND model = @model`
	}
	return where, pgx.NamedArgs{
		"tenant": q.tenant, "from": q.from, "to": q.to, "limit": db.Storable(q.limit), "domain": db.Storable(q.domain),
		"meter": db.Storable(q.meter), "key": db.Storable(q.keyID), "model": db.Storable(q.model),
	}
}
