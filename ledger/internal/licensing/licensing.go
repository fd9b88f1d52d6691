// Package licensing holds each org's licence, and counts its seats and nodes against it.
package licensing

import (
	"context"
	"crypto/ed25519"
	"errors"
	"time"

	"github.com/grpc-ecosystem/grpc-gateway/v2/runtime"
	"github.com/jackc/pgx/v5"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/timestamppb"

	quotaweirv1 "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	gateway "github.com/quotaweir/quotaweir/internal/generated/gateway"
	"github.com/quotaweir/quotaweir/internal/license"
	"github.com/quotaweir/quotaweir/ledger/internal/core"
	"github.com/quotaweir/quotaweir/ledger/internal/db"
	"github.com/quotaweir/quotaweir/ledger/internal/rpc"
)

// Service is LicenseService.
type Service struct {
	quotaweirv1.UnimplementedLicenseServiceServer
	core *core.Core
	keys []ed25519.PublicKey
	hard bool
}

// Install adds LicenseService to the ledger. keys are the vendor's. If hard, a breach denies as well as alerts.
func Install(c *core.Core, keys []ed25519.PublicKey, hard bool) *Service {
	s := &Service{core: c, keys: keys, hard: hard}
	c.Services = append(c.Services, core.Service{
		Desc:   &quotaweirv1.LicenseService_ServiceDesc,
		Server: s,
		Routes: func(ctx context.Context, mux *runtime.ServeMux, conn grpc.ClientConnInterface) error {
			return gateway.RegisterLicenseServiceHandlerClient(ctx, mux, quotaweirv1.NewLicenseServiceClient(conn))
		},
	})
	c.Amend = append(c.Amend, amend)
	c.Effective = append(c.Effective, effective)
	c.Jobs = append(c.Jobs, core.Job{Name: "review licences", Interval: 30 * time.Second, Run: s.reviewAll})
	return s
}

// Hard reports whether decisions may depend on an agent's or a node's id.
func (s *Service) Hard() bool { return s.hard }

func (s *Service) ActivateLicense(ctx context.Context, r *quotaweirv1.ActivateLicenseRequest) (out *quotaweirv1.License, err error) {
	err = s.core.Guard.Operator(ctx, func(tx pgx.Tx) error {
		l, err := s.verify(r.GetLicense())
		if err != nil {
			return err
		}
		if err := activate(ctx, tx, l, r.GetLicense()); err != nil {
			return err
		}
		if _, err := s.admit(ctx, tx, l.Org); err != nil {
			return err
		}
		out, err = load(ctx, tx, l.Org)
		return err
	})
	if err != nil {
		return nil, err
	}
	// The licence is stored. If these fail, jobs do the same.
	_, _ = s.core.Refresh(ctx), s.Review(ctx, out.GetOrg())
	return out, nil
}

func (s *Service) verify(text string) (*license.License, error) {
	if len(s.keys) == 0 {
		return nil, status.Error(codes.FailedPrecondition, "licences are off: start quotaweir serve with --license-key FILE")
	}
	l, err := license.Verify(text, s.keys)
	if err == nil {
		err = l.ValidAt(s.core.Now())
	}
	if err != nil {
		return nil, rpc.Invalid("license", "%v", err)
	}
	domain, err := s.core.Domain()
	if err == nil && l.Plan != "" && len(domain.Plans) > 0 && domain.Plan(l.Plan) == nil {
		err = rpc.Invalid("license", "its plan %.64q is not in the policy", l.Plan)
	}
	return l, err
}

func activate(ctx context.Context, tx pgx.Tx, l *license.License, text string) error {
	if err := db.Lock(ctx, tx, "license:"+l.Org); err != nil {
		return err
	}
	var exists bool
	if err := tx.QueryRow(ctx, `SELECT EXISTS (SELECT FROM orgs WHERE id = $1)`, l.Org).Scan(&exists); err != nil {
		return err
	} else if !exists {
		return rpc.Invalid("license", "its org %.128q does not exist: create it first", l.Org)
	}
	tag, err := tx.Exec(ctx, `INSERT INTO licenses AS l (org, id, jwt, plan, issued_at, not_before, expires_at, seats, nodes, features)
		VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, coalesce($10::text[], '{}'))
		ON CONFLICT (org) DO UPDATE SET (id, jwt, plan, issued_at, not_before, expires_at, seats, nodes, features) =
			($2, $3, $4, $5, $6, $7, $8, $9, excluded.features) WHERE l.issued_at <= $5`,
		l.Org, l.ID, text, l.Plan, l.Issued, l.NotBefore, l.Expires, l.Seats, l.Nodes, l.Features)
	if err != nil {
		return err
	}
	if tag.RowsAffected() == 0 {
		return rpc.Invalid("license", "the org has a licence that was issued later")
	}
	if _, err := tx.Exec(ctx, `UPDATE tenants SET plan = $2 WHERE org = $1 AND $2 <> ''`, l.Org, l.Plan); err != nil {
		return err
	}
	return republish(ctx, tx, l.Org)
}

func republish(ctx context.Context, tx pgx.Tx, org string) error {
	var tenants []string
	if err := tx.QueryRow(ctx, `SELECT ARRAY(SELECT id FROM tenants WHERE org = $1)`, org).Scan(&tenants); err != nil {
		return err
	}
	return db.Republish(ctx, tx, tenants...)
}

func (s *Service) GetLicense(ctx context.Context, r *quotaweirv1.GetLicenseRequest) (out *quotaweirv1.License, err error) {
	err = s.core.Guard.Across(ctx, rpc.Read, r, func(tx pgx.Tx, c rpc.Caller) error {
		org := r.GetOrg()
		if c.Tenant != "" {
			if err := tx.QueryRow(ctx, `SELECT coalesce(org, '') FROM tenants WHERE id = $1`, c.Tenant).Scan(&org); err != nil {
				return err
			}
			if r.GetOrg() != "" && r.GetOrg() != org {
				return status.Error(codes.PermissionDenied, "the tenant belongs to another org")
			}
		} else if org == "" {
			return rpc.Invalid("tenant", "or org is required")
		}
		if out, err = load(ctx, tx, org); errors.Is(err, pgx.ErrNoRows) {
			return status.Error(codes.NotFound, "no licence has been activated for that org")
		}
		return err
	})
	return out, err
}

func load(ctx context.Context, tx pgx.Tx, org string) (*quotaweirv1.License, error) {
	l := &quotaweirv1.License{Org: org}
	var notBefore, expires time.Time
	err := tx.QueryRow(ctx, `SELECT id, plan, not_before, expires_at, seats, nodes, features, active_seats, active_nodes, hard, expired
		FROM licenses WHERE org = $1`, org).Scan(&l.LicenseId, &l.Plan, &notBefore, &expires, &l.Seats, &l.Nodes, &l.Features,
		&l.ActiveSeats, &l.ActiveNodes, &l.Hard, &l.Expired)
	l.NotBefore, l.ExpiresAt = timestamppb.New(notBefore), timestamppb.New(expires)
	return l, err
}
