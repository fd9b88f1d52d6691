package accounts

import (
	"cmp"
	"context"
	"time"

	"github.com/jackc/pgx/v5"
	"google.golang.org/grpc/codes"

	quotaweirv1 "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/ledger/internal/db"
	"github.com/quotaweir/quotaweir/ledger/internal/rpc"
)

const orgColumns = "id, name, created_at"

func scanOrg(row pgx.Row) (*quotaweirv1.Org, error) {
	org := new(quotaweirv1.Org)
	var created time.Time
	err := row.Scan(&org.Id, &org.Name, &created)
	org.CreatedAt = rpc.Timestamp(&created)
	return org, err
}

func getOrg(ctx context.Context, tx pgx.Tx, id string) (*quotaweirv1.Org, error) {
	org, err := scanOrg(tx.QueryRow(ctx, `SELECT `+orgColumns+` FROM orgs WHERE id = $1`, id))
	return org, rpc.OrNotFound(err, "id", id)
}

func (s *service) CreateOrg(ctx context.Context, r *quotaweirv1.CreateOrgRequest) (org *quotaweirv1.Org, err error) {
	err = s.Guard.Operator(ctx, func(tx pgx.Tx) error {
		id := cmp.Or(r.Id, rpc.NewID("org"))
		if err := cmp.Or(rpc.ID("id", id), rpc.Text("name", r.Name)); err != nil {
			return err
		}
		org, err = scanOrg(tx.QueryRow(ctx, `INSERT INTO orgs (`+orgColumns+`) VALUES ($1, $2, $3) RETURNING `+orgColumns, id, r.Name, s.Now()))
		if db.Duplicate(err) {
			return rpc.FieldError(codes.AlreadyExists, "id", "the org %q exists already", id)
		}
		return err
	})
	return org, err
}

func (s *service) GetOrg(ctx context.Context, r *quotaweirv1.GetOrgRequest) (org *quotaweirv1.Org, err error) {
	err = s.Guard.Across(ctx, rpc.Read, nil, func(tx pgx.Tx, c rpc.Caller) error {
		org, err = scanOrg(tx.QueryRow(ctx, `SELECT `+orgColumns+` FROM orgs
			WHERE id = $1 AND ($2 = '' OR id = (SELECT org FROM tenants WHERE id = $2))`, r.Id, c.Tenant))
		return rpc.OrNotFound(err, "id", r.Id)
	})
	return org, err
}

func (s *service) ListOrgs(ctx context.Context, r *quotaweirv1.ListOrgsRequest) (*quotaweirv1.ListOrgsResponse, error) {
	out := new(quotaweirv1.ListOrgsResponse)
	return out, s.Guard.Across(ctx, rpc.Read, nil, func(tx pgx.Tx, c rpc.Caller) (err error) {
		out.Orgs, out.NextPageToken, err = rpc.List(ctx, tx, r, scanOrg, (*quotaweirv1.Org).GetId, `SELECT `+orgColumns+` FROM orgs
			WHERE id > $1 AND ($3 = '' OR id = (SELECT org FROM tenants WHERE id = $3)) ORDER BY id LIMIT $2`, c.Tenant)
		return err
	})
}

func (s *service) UpdateOrg(ctx context.Context, r *quotaweirv1.UpdateOrgRequest) (org *quotaweirv1.Org, err error) {
	err = s.Guard.Operator(ctx, func(tx pgx.Tx) error {
		if org, err = getOrg(ctx, tx, r.Id); err != nil {
			return err
		}
		if err := rpc.Apply(org, r.Changes, r.UpdateMask, "name"); err != nil {
			return err
		}
		if err := rpc.Text("name", org.Name); err != nil {
			return err
		}
		_, err := tx.Exec(ctx, `UPDATE orgs SET name = $2 WHERE id = $1`, org.Id, org.Name)
		return err
	})
	return org, err
}
