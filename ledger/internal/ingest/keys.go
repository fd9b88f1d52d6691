package ingest

import (
	"context"
	"crypto/ed25519"
	"encoding/base64"
	"errors"
	"time"

	"github.com/jackc/pgx/v5"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/types/known/timestamppb"

	quotaweirv1 "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/ledger/internal/event"
	"github.com/quotaweir/quotaweir/ledger/internal/rpc"
)

const keyColumns = `tenant, id, public_key, revoked, created_at`

var signingKeys = rpc.Credentials{Table: "signing_keys", Ended: "revoked", Name: "signing keys", End: "revoke"}

func scanKey(row pgx.Row) (*quotaweirv1.SigningKey, error) {
	var (
		k       quotaweirv1.SigningKey
		public  []byte
		created time.Time
	)
	err := row.Scan(&k.Tenant, &k.KeyId, &public, &k.Revoked, &created)
	k.PublicKey, k.CreatedAt = base64.StdEncoding.EncodeToString(public), timestamppb.New(created)
	return &k, err
}

func (s *service) CreateSigningKey(ctx context.Context, r *quotaweirv1.CreateSigningKeyRequest) (key *quotaweirv1.SigningKey, err error) {
	err = s.Guard.Tenant(ctx, rpc.Admin, r, func(tx pgx.Tx, c rpc.Caller) error {
		if err := rpc.ID("key_id", r.GetKeyId()); err != nil {
			return err
		}
		public := event.Base64(r.GetPublicKey())
		if len(public) != ed25519.PublicKeySize {
			return rpc.Invalid("public_key", "must be the %d bytes of an Ed25519 public key, in base64", ed25519.PublicKeySize)
		}
		if err := signingKeys.Room(ctx, tx, c, r.GetKeyId(), rpc.OwnAllowance, s.Now()); err != nil {
			return err
		}
		key, err = scanKey(tx.QueryRow(ctx, `INSERT INTO signing_keys AS k (tenant, id, public_key, created_at) VALUES ($1, $2, $3, $4)
			ON CONFLICT (tenant, id) DO UPDATE SET revoked = false WHERE k.public_key = $3 AND NOT k.revoked
			RETURNING `+keyColumns, c.Tenant, r.GetKeyId(), public, s.Now()))
		if errors.Is(err, pgx.ErrNoRows) {
			return rpc.FieldError(codes.AlreadyExists, "key_id", "%q is revoked or names another key: choose a new id", r.GetKeyId())
		}
		return err
	})
	return key, err
}

func (s *service) ListSigningKeys(ctx context.Context, r *quotaweirv1.ListSigningKeysRequest) (*quotaweirv1.ListSigningKeysResponse, error) {
	out := &quotaweirv1.ListSigningKeysResponse{}
	return out, s.Guard.Tenant(ctx, rpc.Admin, r, func(tx pgx.Tx, c rpc.Caller) (err error) {
		out.SigningKeys, out.NextPageToken, err = rpc.List(ctx, tx, r, scanKey, (*quotaweirv1.SigningKey).GetKeyId,
			`SELECT `+keyColumns+` FROM signing_keys WHERE tenant = $3 AND id > $1 ORDER BY id LIMIT $2`, c.Tenant)
		return err
	})
}

func (s *service) RevokeSigningKey(ctx context.Context, r *quotaweirv1.RevokeSigningKeyRequest) (key *quotaweirv1.SigningKey, err error) {
	err = s.Guard.Tenant(ctx, rpc.Admin, r, func(tx pgx.Tx, c rpc.Caller) error {
		key, err = scanKey(tx.QueryRow(ctx, `UPDATE signing_keys SET revoked = true WHERE tenant = $1 AND id = $2 RETURNING `+keyColumns, c.Tenant, r.GetKeyId()))
		return rpc.OrNotFound(err, "key_id", r.GetKeyId())
	})
	return key, err
}
