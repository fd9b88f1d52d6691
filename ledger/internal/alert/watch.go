package alert

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"
	"golang.org/x/sync/errgroup"

	"github.com/quotaweir/quotaweir/internal/tally"
	"github.com/quotaweir/quotaweir/ledger/internal/core"
	"github.com/quotaweir/quotaweir/ledger/internal/suggest"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/ratelimit"
)

const checksAtOnce = 5000

// Watch asks for a look at a tenant's levels, now and in the windows of some times, once tx commits.
func Watch(ctx context.Context, tx pgx.Tx, tenant string, times ...time.Time) error {
	_, err := tx.Exec(ctx, `INSERT INTO checks (tenant, domain, at, denied, feature)
		SELECT DISTINCT $1, '', unnest($2::timestamptz[]), '', ''`, tenant, times)
	return err
}

// watchDrained only takes note, so that billing never waits for alerts or fails with them.
func watchDrained(ctx context.Context, tx pgx.Tx, rows []core.Tally) error {
	var (
		tenants, domains, denied, features []string
		times                              []time.Time
	)
	for _, row := range rows {
		var limit, feature string
		switch row.Kind {
		case tally.Limited:
			continue // it comes with a row of denials
		case tally.Denials:
			limit = row.Limit
		case tally.Feature:
			feature = row.Limit
		}
		tenants, domains, times = append(tenants, row.Tenant), append(domains, row.Domain), append(times, row.At)
		denied, features = append(denied, limit), append(features, feature)
	}
	_, err := tx.Exec(ctx, `INSERT INTO checks (tenant, domain, at, denied, feature)
		SELECT DISTINCT * FROM unnest($1::text[], $2::text[], $3::timestamptz[], $4::text[], $5::text[]) AS c (tenant)
		WHERE EXISTS (SELECT FROM tenants WHERE id = c.tenant)`, tenants, domains, times, denied, features)
	return err
}

// look is what there is to see of one tenant in one domain.
type look struct {
	tenant   string
	domain   *policy.Domain
	times    []time.Time
	denials  []denial
	features []string
	levels   []level
}

type denial struct {
	limit string
	at    time.Time
}

// check works off the noted checks.
func (s *service) check(ctx context.Context) error {
	var pending bool
	err := s.DB.System(ctx, func(tx pgx.Tx) error { return tx.QueryRow(ctx, `SELECT EXISTS (SELECT FROM checks)`).Scan(&pending) })
	if err != nil || !pending {
		return err
	}
	if err := s.Refresh(ctx); err != nil {
		return err
	}
	return s.DB.Exclusive(ctx, "alerts", func(tx pgx.Tx) error {
		looks, err := s.takeChecks(ctx, tx)
		if err != nil {
			return err
		}
		now := s.Now()
		var reads errgroup.Group
		reads.SetLimit(32)
		for _, l := range looks {
			reads.Go(func() error { return l.read(ctx, s.Engine, now) })
		}
		err = reads.Wait()
		for i := 0; i < len(looks) && err == nil; i++ {
			err = s.act(ctx, tx, looks[i], now)
		}
		return err
	})
}

func (s *service) takeChecks(ctx context.Context, tx pgx.Tx) ([]*look, error) {
	home, err := s.Domain()
	if err != nil {
		return nil, err
	}
	rows, _ := tx.Query(ctx, `WITH taken AS (DELETE FROM checks WHERE id IN (SELECT id FROM checks ORDER BY id LIMIT $1) RETURNING *)
		SELECT DISTINCT tenant, coalesce(nullif(domain, ''), $2), at, denied, feature FROM taken ORDER BY 1, 2, 3`, checksAtOnce, home.Name)
	var (
		looks                         []*look
		tenant, name, denied, feature string
		at                            time.Time
	)
	set := s.Engine.Policy()
	_, err = pgx.ForEachRow(rows, []any{&tenant, &name, &at, &denied, &feature}, func() error {
		domain := set.Domain(name)
		if domain == nil { // a sidecar has a policy that we lack
			return nil
		}
		if n := len(looks); n == 0 || looks[n-1].tenant != tenant || looks[n-1].domain != domain {
			looks = append(looks, &look{tenant: tenant, domain: domain})
		}
		l := looks[len(looks)-1]
		if l.times = append(l.times, at); denied != "" {
			l.denials = append(l.denials, denial{denied, at})
		}
		if feature != "" {
			l.features = append(l.features, feature)
		}
		return nil
	})
	return looks, err
}

// read fills in the levels of now, and of each earlier window that a check falls in.
func (l *look) read(ctx context.Context, engine *ratelimit.Engine, now time.Time) error {
	var last ratelimit.Statuses
	slices.Reverse(l.times)
	for i, at := range slices.Concat([]time.Time{now}, l.times) {
		if i > 0 && !slices.ContainsFunc(last, func(s ratelimit.Status) bool { return !holds(&s, at) }) {
			continue
		}
		statuses, err := engine.TenantStatus(ctx, l.domain.Name, l.tenant, at)
		if err != nil && !errors.Is(err, ratelimit.ErrUnknownDomain) {
			return err
		}
		last = slices.DeleteFunc(statuses, func(s ratelimit.Status) bool {
			return s.Limit.Shadow || s.Limit.Shape != policy.Quota && (s.Limit.Shape != policy.Rolling || i > 0)
		})
		for _, s := range last {
			l.add(s)
		}
	}
	return nil
}

// holds reports whether at is in a status's window. A trailing window is only ever read as of now.
func holds(s *ratelimit.Status, at time.Time) bool {
	return s.Limit.Shape == policy.Rolling || !at.Before(s.WindowStart) && at.Before(s.ResetAt)
}

func (l *look) add(s ratelimit.Status) {
	next := level{Status: s, tenant: l.tenant}
	if !s.Own {
		next.domain = l.domain.Name
	}
	next.denied = slices.ContainsFunc(l.denials, func(d denial) bool { return d.limit == s.Limit.Name && holds(&s, d.at) })
	l.levels = append(l.levels, next)
}

// act raises a look's alerts, and makes the suggestions that follow from new ones.
func (s *service) act(ctx context.Context, tx pgx.Tx, l *look, now time.Time) error {
	var pressed []string
	for i := range l.levels {
		level := &l.levels[i]
		news := false
		for _, a := range level.alerts(now) {
			raised, err := Raise(ctx, tx, a, now)
			if err != nil {
				return err
			}
			news = news || raised
		}
		if !news || !holds(&level.Status, now) {
			continue
		}
		if name, ok := level.budget(); !ok {
			pressed = append(pressed, level.Limit.Name)
		} else if err := suggest.TunePipeline(ctx, s.Core, tx, l.tenant, name, &level.Status); err != nil {
			return err
		}
	}
	if len(pressed) > 0 {
		if err := suggest.UpgradeTier(ctx, s.Core, tx, l.domain, l.tenant, pressed); err != nil {
			return err
		}
	}
	slices.Sort(l.features)
	for _, feature := range slices.Compact(l.features) {
		if err := suggest.EnableFeature(ctx, s.Core, tx, l.domain, l.tenant, feature); err != nil {
			return err
		}
	}
	return nil
}
