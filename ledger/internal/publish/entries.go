package publish

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/quotaweir/quotaweir/internal/account"
	"github.com/quotaweir/quotaweir/store"
)

// takeMarked removes the oldest marks from the outbox, and returns the entries
// for them: an empty one for what should no longer be there.
func (p publisher) takeMarked(ctx context.Context, tx pgx.Tx) (entries []store.Entry, marks int, err error) {
	var (
		tenant  string
		hash    []byte
		tenants []string
		hashes  [][]byte
	)
	missing := map[string]bool{}
	rows, _ := tx.Query(ctx, `DELETE FROM outbox WHERE id = ANY(ARRAY(SELECT id FROM outbox ORDER BY id LIMIT $1)) RETURNING tenant, hash`, chunk)
	taken, err := pgx.ForEachRow(rows, []any{&tenant, &hash}, func() error {
		if hash == nil {
			tenants, missing[account.TenantPrefix+tenant] = append(tenants, tenant), true
		} else {
			hashes, missing[account.KeyEntryName(account.Hash(hash))] = append(hashes, hash), true
		}
		return nil
	})
	if err != nil || len(missing) == 0 {
		return nil, 0, err
	}
	if entries, err = p.entries(ctx, tx, tenants, "k.hash = ANY($2) OR k.previous_hash = ANY($2)", hashes); err != nil {
		return nil, 0, err
	}
	for _, e := range entries {
		delete(missing, e.Key)
	}
	for key := range missing {
		entries = append(entries, store.Entry{Key: key})
	}
	return entries, int(taken.RowsAffected()), nil
}

// entries returns the entries of some tenants, and then of the working secrets
// of the keys k that meet a condition on arg, which is $2.
func (p publisher) entries(ctx context.Context, tx pgx.Tx, ids []string, keys string, arg any) ([]store.Entry, error) {
	tenants, err := p.Tenants(ctx, tx, ids)
	if err != nil {
		return nil, err
	}
	entries := make([]store.Entry, len(tenants))
	for i, t := range tenants {
		if entries[i], err = t.Entry(); err != nil {
			return nil, err
		}
	}
	rows, _ := tx.Query(ctx, `SELECT s.hash, s.expires_at, k.id, k.tenant, k.origins, k.require_origin, k.services
		FROM access_keys k, LATERAL (VALUES (k.hash, k.expires_at), (k.previous_hash, least(k.expires_at, k.previous_expires_at))) AS s (hash, expires_at)
		WHERE (`+keys+`) AND NOT k.disabled AND s.hash IS NOT NULL AND (s.expires_at IS NULL OR s.expires_at > $1)`, p.Now(), arg)
	return pgx.AppendRows(entries, rows, func(row pgx.CollectableRow) (store.Entry, error) {
		var (
			k       account.Key
			hash    []byte
			expires *time.Time
		)
		if err := row.Scan(&hash, &expires, &k.ID, &k.Tenant, &k.Origins, &k.RequireOrigin, &k.Services); err != nil {
			return store.Entry{}, err
		}
		if expires != nil {
			k.Expires = expires.UTC()
		}
		return k.Entry(account.Hash(hash))
	})
}
