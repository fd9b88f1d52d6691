package licensing

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	quotaweirv1 "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/ledger/internal/alert"
	"github.com/quotaweir/quotaweir/ledger/internal/db"
	"github.com/quotaweir/quotaweir/ledger/internal/rollup"
	"github.com/quotaweir/quotaweir/ledger/internal/suggest"
)

const oneDay = 24 * time.Hour

// reviewAll notices what time alone changes: members fall silent, and licences end.
func (s *Service) reviewAll(ctx context.Context) error {
	return s.core.DB.Alone(ctx, "review licences", func(ctx context.Context) error {
		var orgs []string
		err := s.core.DB.System(ctx, func(tx pgx.Tx) error { return tx.QueryRow(ctx, `SELECT ARRAY(SELECT org FROM licenses)`).Scan(&orgs) })
		for _, org := range orgs {
			err = errors.Join(err, s.Review(ctx, org))
		}
		return err
	})
}

// Review works out whom an org's licence, if it has one, has room for, and raises its alerts.
func (s *Service) Review(ctx context.Context, org string) error {
	var licensed bool
	err := s.core.DB.System(ctx, func(tx pgx.Tx) (err error) {
		licensed, err = s.admit(ctx, tx, org)
		return err
	})
	if err != nil || !licensed {
		return err
	}
	// A suggestion reads the store, whose failure must not undo the admissions.
	return s.core.DB.System(ctx, func(tx pgx.Tx) error { return s.warn(ctx, tx, org) })
}

// admit brings the licence's counts and admissions up to date, and republishes the tenants if that changes a decision.
func (s *Service) admit(ctx context.Context, tx pgx.Tx, org string) (licensed bool, err error) {
	if err := db.Lock(ctx, tx, "license:"+org); err != nil {
		return false, err
	}
	now := s.core.Now()
	var changed bool
	err = tx.QueryRow(ctx, `
		WITH old AS (
			SELECT * FROM licenses WHERE org = $1
		), ranked AS (
			SELECT m.tenant, kind, m.id, CASE kind WHEN 'seat' THEN seats ELSE nodes END AS cap,
				row_number() OVER (PARTITION BY kind ORDER BY turn) AS place, count(*) OVER (PARTITION BY kind) AS active
			FROM old JOIN tenants t USING (org) JOIN members m ON m.tenant = t.id WHERE last_seen > $2
		), wanted AS (
			SELECT tenant, kind, coalesce(array_agg(id ORDER BY id) FILTER (WHERE place <= cap), '{}') AS ids
			FROM ranked WHERE cap > 0 AND active >= cap GROUP BY tenant, kind
		), dropped AS (
			DELETE FROM admissions WHERE tenant IN (SELECT id FROM tenants WHERE org = $1)
			AND (tenant, kind) NOT IN (SELECT tenant, kind FROM wanted) RETURNING 1
		), written AS (
			INSERT INTO admissions AS a SELECT * FROM wanted
			ON CONFLICT (tenant, kind) DO UPDATE SET ids = excluded.ids WHERE a.ids <> excluded.ids RETURNING 1
		)
		UPDATE licenses l SET hard = $3, expired = l.expires_at <= $4,
			active_seats = (SELECT count(*) FROM ranked WHERE kind = 'seat'), active_nodes = (SELECT count(*) FROM ranked WHERE kind = 'node')
		FROM old WHERE l.org = $1
		RETURNING (l.hard, l.expired) <> (old.hard, old.expired) OR l.hard AND (EXISTS (SELECT FROM dropped) OR EXISTS (SELECT FROM written))`,
		org, now.Add(-activeFor), s.hard, now).Scan(&changed)
	if errors.Is(err, pgx.ErrNoRows) {
		return false, nil
	}
	if err == nil && changed {
		err = republish(ctx, tx, org)
	}
	return true, err
}

// warn raises the alerts of each of an org's tenants.
func (s *Service) warn(ctx context.Context, tx pgx.Tx, org string) error {
	if err := db.Lock(ctx, tx, "license:"+org); err != nil {
		return err
	}
	license, err := load(ctx, tx, org)
	if err != nil {
		return err
	}
	now := s.core.Now()
	for _, l := range limits {
		if size, active := l.read(license); size > 0 && active > size {
			if err := s.warnOfBreach(ctx, tx, license, l, now); err != nil {
				return err
			}
		}
	}
	a, due := expiry(license, now)
	if !due {
		return nil
	}
	var tenants []string
	err = tx.QueryRow(ctx, `SELECT ARRAY(SELECT id FROM tenants WHERE org = $1)`, org).Scan(&tenants)
	for i := 0; i < len(tenants) && err == nil; i++ {
		a.Tenant = tenants[i]
		_, err = alert.Raise(ctx, tx, a, now)
	}
	return err
}

// warnOfBreach alerts, once in each of its days, every tenant that has a member past the cap.
func (s *Service) warnOfBreach(ctx context.Context, tx pgx.Tx, license *quotaweirv1.License, l limit, now time.Time) error {
	rows, _ := tx.Query(ctx, `SELECT DISTINCT ON (tenant) tenant, id FROM admissions JOIN members USING (tenant, kind)
		WHERE tenant IN (SELECT id FROM tenants WHERE org = $1) AND kind = $2 AND last_seen > $3 AND id <> ALL (ids) ORDER BY tenant, turn`,
		license.GetOrg(), l.kind, now.Add(-activeFor))
	breaches, err := pgx.CollectRows(rows, pgx.RowToStructByPos[struct{ Tenant, First string }])
	if err != nil {
		return err
	}
	domain, err := s.core.Domain()
	if err != nil {
		return err
	}
	size, active := l.read(license)
	severity := alert.Warn
	if license.GetHard() {
		severity = alert.Error
	}
	for _, b := range breaches {
		zone, err := rollup.Zone(ctx, tx, b.Tenant)
		if err != nil {
			return err
		}
		raised, err := alert.Raise(ctx, tx, alert.Alert{
			Tenant: b.Tenant, Code: l.code, Severity: severity,
			Message:   fmt.Sprintf("the licence's cap on %s is %d, and %d are active", l.name, size, active),
			Context:   map[string]any{"org": license.GetOrg(), "used": active, "limit": size, "hard": license.GetHard(), l.attribute: b.First},
			Threshold: fmt.Sprintf("%d %s", size, now.In(zone).Format(time.DateOnly)), Until: now.Add(2 * oneDay),
		}, now)
		if raised {
			err = suggest.UpgradeTier(ctx, s.core, tx, domain, b.Tenant, nil)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// expiry returns the alert of the latest stage that a licence has reached: 30 days left, 7, or none.
func expiry(license *quotaweirv1.License, now time.Time) (a alert.Alert, due bool) {
	expires := license.GetExpiresAt().AsTime()
	when := expires.Format(time.RFC3339)
	a = alert.Alert{
		Code: alert.LicenseExpiring, Message: "the licence expires at " + when, Until: expires.AddDate(100, 0, 0),
		Context: map[string]any{"org": license.GetOrg(), "license_id": license.GetLicenseId(), "expires_at": when},
	}
	switch left := expires.Sub(now); {
	case left <= 0:
		a.Severity, a.Message = alert.Error, "the licence expired at "+when
	case left <= 7*oneDay:
		a.Severity = alert.Warn
	case left <= 30*oneDay:
		a.Severity = alert.Info
	}
	a.Threshold = a.Severity + " " + when
	return a, a.Severity != ""
}
