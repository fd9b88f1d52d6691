package credentials

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"
	"google.golang.org/grpc/codes"

	quotaweirv1 "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/ledger/internal/db"
	"github.com/quotaweir/quotaweir/ledger/internal/rpc"
)

const (
	keyPrefix  = "qwk_"
	keyColumns = "id, tenant, name, hint, origins, require_origin, services, expires_at, disabled, is_default, previous_expires_at, created_at"
	oneKey     = " WHERE tenant = $1 AND id = $2"
)

func (s *service) scanKey(row pgx.Row) (*quotaweirv1.AccessKey, error) {
	k := new(quotaweirv1.AccessKey)
	var expires, graceEnds, created *time.Time
	err := row.Scan(&k.Id, &k.Tenant, &k.Name, &k.Hint, &k.Origins, &k.RequireOrigin, &k.Services, &expires, &k.Disabled, &k.IsDefault, &graceEnds, &created)
	k.ExpiresAt, k.GraceEndsAt, k.CreatedAt = rpc.Timestamp(expires), s.ahead(graceEnds), rpc.Timestamp(created)
	return k, err
}

func (s *service) getKey(ctx context.Context, tx pgx.Tx, tenant, id string) (*quotaweirv1.AccessKey, error) {
	k, err := s.scanKey(tx.QueryRow(ctx, `SELECT `+keyColumns+` FROM access_keys`+oneKey, tenant, id))
	return k, rpc.OrNotFound(err, "id", id)
}

func (s *service) live(k *quotaweirv1.AccessKey) bool { return !k.Disabled && !s.expired(k.ExpiresAt) }

// republishKey marks the secrets that a key has now.
func republishKey(ctx context.Context, tx pgx.Tx, tenant, id string) error {
	_, err := tx.Exec(ctx, `INSERT INTO outbox (tenant, hash)
		SELECT tenant, secret FROM access_keys, unnest(ARRAY[hash, previous_hash]) AS secret`+oneKey+` AND secret IS NOT NULL`, tenant, id)
	return err
}

// settle finishes a change to a key: it has the key published, sees that a
// tenant with an enabled key has a default, and returns the key as it now is.
func (s *service) settle(ctx context.Context, tx pgx.Tx, tenant, id string) (*quotaweirv1.AccessKey, error) {
	if err := republishKey(ctx, tx, tenant, id); err != nil {
		return nil, err
	}
	_, err := tx.Exec(ctx, `UPDATE access_keys SET is_default = true
		WHERE tenant = $1 AND NOT EXISTS (SELECT FROM access_keys WHERE tenant = $1 AND is_default)
		AND id = (SELECT min(id) FROM access_keys WHERE tenant = $1 AND `+liveKey+`)`, tenant, s.Now())
	if err != nil {
		return nil, err
	}
	return s.getKey(ctx, tx, tenant, id)
}

type keyChange func(pgx.Tx, rpc.Caller, *quotaweirv1.AccessKey) error

// changeKey lets change alter one key, while no other change to the tenant runs.
func (s *service) changeKey(ctx context.Context, r rpc.TenantRequest, id string, change keyChange) (k *quotaweirv1.AccessKey, err error) {
	err = s.Guard.Tenant(ctx, rpc.Admin, r, func(tx pgx.Tx, c rpc.Caller) error {
		if err := db.LockTenant(ctx, tx, c.Tenant); err != nil {
			return err
		}
		if k, err = s.getKey(ctx, tx, c.Tenant, id); err != nil {
			return err
		}
		// A secret that the change drops must be withdrawn.
		if err := republishKey(ctx, tx, c.Tenant, id); err != nil {
			return err
		}
		if err := change(tx, c, k); err != nil {
			return err
		}
		k, err = s.settle(ctx, tx, c.Tenant, id)
		return err
	})
	return k, err
}

func (s *service) CreateKey(ctx context.Context, r *quotaweirv1.CreateKeyRequest) (*quotaweirv1.AccessKey, error) {
	k := &quotaweirv1.AccessKey{Id: rpc.NewID("key"), Name: r.Name, Origins: r.Origins, Services: r.Services}
	secret := newSecret(keyPrefix)
	err := s.Guard.Tenant(ctx, rpc.Admin, r, func(tx pgx.Tx, c rpc.Caller) error {
		expires, err := s.expiry(r.ExpiresAt)
		if err := cmp.Or(err, checkKey(k)); err != nil {
			return err
		}
		if err := db.LockTenant(ctx, tx, c.Tenant); err != nil {
			return err
		}
		if err := s.roomForKey(ctx, tx, c, k.Id); err != nil {
			return err
		}
		_, err = tx.Exec(ctx, `INSERT INTO access_keys (tenant, id, name, hash, hint, origins, require_origin, services, expires_at, created_at)
			VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10)`,
			c.Tenant, k.Id, k.Name, secret.hash(), secret.hint(), k.Origins, r.RequireOrigin, k.Services, expires, s.Now())
		if err == nil {
			k, err = s.settle(ctx, tx, c.Tenant, k.Id)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	k.Secret = string(secret)
	return k, nil
}

func (s *service) ListKeys(ctx context.Context, r *quotaweirv1.ListKeysRequest) (*quotaweirv1.ListKeysResponse, error) {
	c, err := s.Guard.Caller(ctx)
	if err != nil {
		return nil, err
	}
	scope := rpc.Read
	if slices.Contains(c.Scopes, rpc.Admin) {
		scope = rpc.Admin
	}
	out := new(quotaweirv1.ListKeysResponse)
	return out, s.Guard.Tenant(ctx, scope, r, func(tx pgx.Tx, c rpc.Caller) (err error) {
		out.Keys, out.NextPageToken, err = rpc.List(ctx, tx, r, s.scanKey, (*quotaweirv1.AccessKey).GetId,
			`SELECT `+keyColumns+` FROM access_keys WHERE tenant = $3 AND id > $1 ORDER BY id LIMIT $2`, c.Tenant)
		return err
	})
}

func (s *service) UpdateKey(ctx context.Context, r *quotaweirv1.UpdateKeyRequest) (*quotaweirv1.AccessKey, error) {
	return s.changeKey(ctx, r, r.Id, func(tx pgx.Tx, c rpc.Caller, k *quotaweirv1.AccessKey) error {
		wasLive, wasDisabled := s.live(k), k.Disabled
		if err := rpc.Apply(k, r.Changes, r.UpdateMask, "name", "origins", "require_origin", "services", "expires_at", "disabled"); err != nil {
			return err
		}
		if slices.Contains(r.UpdateMask.Paths, "expires_at") {
			if _, err := s.expiry(k.ExpiresAt); err != nil {
				return err
			}
		}
		if revived, enabled := !wasLive && s.live(k), wasDisabled && !k.Disabled; revived || enabled {
			if err := s.roomForKey(ctx, tx, c, k.Id); err != nil {
				return err
			}
		}
		return saveKey(ctx, tx, k)
	})
}

func (s *service) DisableKey(ctx context.Context, r *quotaweirv1.DisableKeyRequest) (*quotaweirv1.AccessKey, error) {
	return s.changeKey(ctx, r, r.Id, func(tx pgx.Tx, _ rpc.Caller, k *quotaweirv1.AccessKey) error {
		k.Disabled = true
		return saveKey(ctx, tx, k)
	})
}

// saveKey writes what can change. Disabling a key ends its grace and its being the default, for good.
func saveKey(ctx context.Context, tx pgx.Tx, k *quotaweirv1.AccessKey) error {
	if err := checkKey(k); err != nil {
		return err
	}
	_, err := tx.Exec(ctx, `UPDATE access_keys SET name = $3, origins = $4, require_origin = $5, services = $6, expires_at = $7, disabled = $8,
		is_default = is_default AND NOT $8,
		previous_hash = CASE WHEN NOT $8 THEN previous_hash END,
		previous_expires_at = CASE WHEN NOT $8 THEN previous_expires_at END`+oneKey,
		k.Tenant, k.Id, k.Name, k.Origins, k.RequireOrigin, k.Services, nullable(k.ExpiresAt), k.Disabled)
	return err
}

var errNotLive = rpc.FieldError(codes.FailedPrecondition, "id", "the key is disabled or expired")

func (s *service) RotateKey(ctx context.Context, r *quotaweirv1.RotateKeyRequest) (*quotaweirv1.AccessKey, error) {
	secret := newSecret(keyPrefix)
	k, err := s.changeKey(ctx, r, r.Id, func(tx pgx.Tx, _ rpc.Caller, k *quotaweirv1.AccessKey) error {
		graceEnds, err := s.graceEnd(r.Grace)
		if err != nil {
			return err
		}
		if !s.live(k) {
			return errNotLive
		}
		_, err = tx.Exec(ctx, `UPDATE access_keys SET `+rotation+oneKey, k.Tenant, k.Id, secret.hash(), secret.hint(), graceEnds)
		return err
	})
	if err != nil {
		return nil, err
	}
	k.Secret = string(secret)
	return k, nil
}

func (s *service) SetDefaultKey(ctx context.Context, r *quotaweirv1.SetDefaultKeyRequest) (*quotaweirv1.AccessKey, error) {
	return s.changeKey(ctx, r, r.Id, func(tx pgx.Tx, _ rpc.Caller, k *quotaweirv1.AccessKey) error {
		if !s.live(k) {
			return errNotLive
		}
		if _, err := tx.Exec(ctx, `UPDATE access_keys SET is_default = false WHERE tenant = $1 AND is_default`, k.Tenant); err != nil {
			return err
		}
		_, err := tx.Exec(ctx, `UPDATE access_keys SET is_default = true`+oneKey, k.Tenant, k.Id)
		return err
	})
}
