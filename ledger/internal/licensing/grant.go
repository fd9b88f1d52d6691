package licensing

import (
	"context"
	"errors"

	"github.com/jackc/pgx/v5"

	quotaweirv1 "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/internal/account"
	"github.com/quotaweir/quotaweir/ledger/internal/alert"
)

// limit is one of a licence's two caps.
type limit struct {
	name, kind, attribute, code string
	read                        func(*quotaweirv1.License) (size, active int32)
}

var (
	seats = limit{"seats", "seat", "agent_id", alert.SeatsLimitExceeded,
		func(l *quotaweirv1.License) (int32, int32) { return l.GetSeats(), l.GetActiveSeats() }}
	nodes = limit{"nodes", "node", "node_id", alert.NodesLimitExceeded,
		func(l *quotaweirv1.License) (int32, int32) { return l.GetNodes(), l.GetActiveNodes() }}
	limits = [...]limit{seats, nodes}
)

// amend gives tenants their licence's features and, where a hard cap is full, the ids that it has room for.
func amend(ctx context.Context, tx pgx.Tx, tenants []*account.Tenant) error {
	byID := map[string]*account.Tenant{}
	var ids []string
	for _, t := range tenants {
		if t.Org != "" {
			byID[t.ID], ids = t, append(ids, t.ID)
		}
	}
	if len(ids) == 0 {
		return nil
	}
	rows, _ := tx.Query(ctx, `
		SELECT t.id, CASE WHEN NOT (hard AND expired) THEN features END,
			CASE WHEN hard AND seats > 0 AND active_seats >= seats THEN coalesce((SELECT ids FROM admissions WHERE tenant = t.id AND kind = 'seat'), '{}') END,
			CASE WHEN hard AND nodes > 0 AND active_nodes >= nodes THEN coalesce((SELECT ids FROM admissions WHERE tenant = t.id AND kind = 'node'), '{}') END
		FROM tenants t JOIN licenses USING (org) WHERE t.id = ANY($1)`, ids)
	var (
		id       string
		features []string
		only     [len(limits)][]string
	)
	_, err := pgx.ForEachRow(rows, []any{&id, &features, &only[0], &only[1]}, func() error {
		t := byID[id]
		t.Features, t.Only = append(t.Features, features...), map[string][]string{}
		for i, l := range limits {
			if only[i] != nil {
				t.Only[l.attribute] = only[i]
			}
		}
		return nil
	})
	return err
}

// effective shows the caps among a tenant's limits.
func effective(ctx context.Context, tx pgx.Tx, t *account.Tenant) (list []*quotaweirv1.EffectiveLimit, err error) {
	license, err := load(ctx, tx, t.Org)
	if errors.Is(err, pgx.ErrNoRows) {
		return nil, nil
	}
	for _, l := range limits {
		size, active := l.read(license)
		if size == 0 {
			continue
		}
		e := &quotaweirv1.EffectiveLimit{
			Name: l.name, Source: "license", Meter: l.name, Shape: "cap", Action: "warn",
			Limit: float64(size), Used: float64(active), Remaining: float64(max(size-active, 0)), Overage: float64(max(active-size, 0)),
		}
		if license.GetHard() {
			e.Action, e.HardLimit = "block", new(float64(size))
		}
		list = append(list, e)
	}
	return list, err
}
