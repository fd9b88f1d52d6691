package credentials

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"
	"google.golang.org/grpc/codes"

	quotaweirv1 "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/ledger/internal/rpc"
)

const (
	tokenColumns = "id, tenant, name, hint, scopes, expires_at, revoked, previous_expires_at, created_at"
	// oneToken picks the token $2 of the tenant $1, or of any if that is empty.
	oneToken = " WHERE ($1 = '' OR tenant = $1) AND id = $2 RETURNING " + tokenColumns
)

func (s *service) scanToken(row pgx.Row) (*quotaweirv1.Token, error) {
	t := new(quotaweirv1.Token)
	var expires, graceEnds, created *time.Time
	err := row.Scan(&t.Id, &t.Tenant, &t.Name, &t.Hint, &t.Scopes, &expires, &t.Revoked, &graceEnds, &created)
	t.ExpiresAt, t.GraceEndsAt, t.CreatedAt = rpc.Timestamp(expires), s.ahead(graceEnds), rpc.Timestamp(created)
	return t, err
}

func checkScopes(scopes []string) error {
	var known []string
	for _, scope := range rpc.Scopes {
		known = append(known, string(scope))
	}
	if len(scopes) == 0 {
		return rpc.Invalid("scopes", "give one or more of %v", known)
	}
	for _, scope := range scopes {
		if err := rpc.OneOf("scopes", scope, known...); err != nil {
			return err
		}
	}
	return nil
}

func (s *service) CreateToken(ctx context.Context, r *quotaweirv1.CreateTokenRequest) (t *quotaweirv1.Token, err error) {
	err = s.Guard.Tenant(ctx, rpc.Admin, r, func(tx pgx.Tx, c rpc.Caller) error {
		expires, err := s.expiry(r.ExpiresAt)
		if err := cmp.Or(err, rpc.Text("name", r.Name), checkScopes(r.Scopes)); err != nil {
			return err
		}
		if err := allTokens.Room(ctx, tx, c, "", rpc.OwnAllowance, s.Now()); err != nil {
			return err
		}
		secret := newSecret(rpc.TokenPrefix)
		t, err = s.scanToken(tx.QueryRow(ctx, `INSERT INTO tokens (id, tenant, name, hash, hint, scopes, expires_at, created_at)
			VALUES ($1, $2, $3, $4, $5, $6, $7, $8) RETURNING `+tokenColumns,
			rpc.NewID("token"), c.Tenant, r.Name, secret.hash(), secret.hint(), slices.Compact(slices.Sorted(slices.Values(r.Scopes))), expires, s.Now()))
		t.Secret = string(secret)
		return err
	})
	return t, err
}

func (s *service) ListTokens(ctx context.Context, r *quotaweirv1.ListTokensRequest) (*quotaweirv1.ListTokensResponse, error) {
	out := new(quotaweirv1.ListTokensResponse)
	return out, s.Guard.Across(ctx, rpc.Admin, r, func(tx pgx.Tx, c rpc.Caller) (err error) {
		// Each form of the query has its own index.
		filter := "tenant = $3"
		if c.Tenant == "" {
			filter = "$3 = ''"
		}
		out.Tokens, out.NextPageToken, err = rpc.List(ctx, tx, r, s.scanToken, (*quotaweirv1.Token).GetId,
			`SELECT `+tokenColumns+` FROM tokens WHERE id > $1 AND `+filter+` ORDER BY id LIMIT $2`, c.Tenant)
		return err
	})
}

func (s *service) RotateToken(ctx context.Context, r *quotaweirv1.RotateTokenRequest) (t *quotaweirv1.Token, err error) {
	err = s.Guard.Across(ctx, rpc.Admin, r, func(tx pgx.Tx, c rpc.Caller) error {
		graceEnds, err := s.graceEnd(r.Grace)
		if err != nil {
			return err
		}
		secret := newSecret(rpc.TokenPrefix)
		t, err = s.scanToken(tx.QueryRow(ctx, `UPDATE tokens SET `+rotation+oneToken, c.Tenant, r.Id, secret.hash(), secret.hint(), graceEnds))
		if err == nil && (t.Revoked || s.expired(t.ExpiresAt)) {
			return rpc.FieldError(codes.FailedPrecondition, "id", "the token is revoked or expired: create another")
		}
		t.Secret = string(secret)
		return rpc.OrNotFound(err, "id", r.Id)
	})
	return t, err
}

func (s *service) RevokeToken(ctx context.Context, r *quotaweirv1.RevokeTokenRequest) (t *quotaweirv1.Token, err error) {
	err = s.Guard.Across(ctx, rpc.Admin, r, func(tx pgx.Tx, c rpc.Caller) error {
		t, err = s.scanToken(tx.QueryRow(ctx, `UPDATE tokens SET revoked = true, previous_hash = NULL, previous_expires_at = NULL`+oneToken, c.Tenant, r.Id))
		return rpc.OrNotFound(err, "id", r.Id)
	})
	return t, err
}
