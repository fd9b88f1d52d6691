// Package accounts serves orgs, tenants and plans.
package accounts

import (
	"context"
	"time"

	"github.com/grpc-ecosystem/grpc-gateway/v2/runtime"
	"github.com/jackc/pgx/v5"
	"google.golang.org/grpc"

	quotaweirv1 "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	gateway "github.com/quotaweir/quotaweir/internal/generated/gateway"
	"github.com/quotaweir/quotaweir/ledger/internal/core"
	"github.com/quotaweir/quotaweir/ledger/internal/rpc"
)

type service struct {
	quotaweirv1.UnimplementedAccountServiceServer
	*core.Core
}

// Install adds AccountService to the ledger.
func Install(c *core.Core) {
	s := &service{Core: c}
	c.Jobs = append(c.Jobs, core.Job{Name: "turn cycles", Interval: time.Second, Run: s.turnCycles})
	c.Services = append(c.Services, core.Service{
		Desc:   &quotaweirv1.AccountService_ServiceDesc,
		Server: s,
		Routes: func(ctx context.Context, mux *runtime.ServeMux, conn grpc.ClientConnInterface) error {
			return gateway.RegisterAccountServiceHandlerClient(ctx, mux, quotaweirv1.NewAccountServiceClient(conn))
		},
	})
}

func (s *service) GetCaller(ctx context.Context, _ *quotaweirv1.GetCallerRequest) (*quotaweirv1.Caller, error) {
	c, err := s.Guard.Caller(ctx)
	if err != nil {
		return nil, err
	}
	caller := &quotaweirv1.Caller{Admin: c.Operator, Tenant: c.Tenant, TokenId: c.TokenID}
	for _, scope := range c.Scopes {
		caller.Scopes = append(caller.Scopes, string(scope))
	}
	return caller, nil
}

func (s *service) ListPlans(ctx context.Context, r *quotaweirv1.ListPlansRequest) (*quotaweirv1.ListPlansResponse, error) {
	if _, err := s.Guard.Authorize(ctx, rpc.Read, nil); err != nil {
		return nil, err
	}
	page, err := rpc.PageOf(r)
	if err != nil {
		return nil, err
	}
	domain, err := s.Domain()
	if err != nil {
		return nil, err
	}
	var plans []*quotaweirv1.Plan
	for _, p := range domain.Plans {
		plans = append(plans, &quotaweirv1.Plan{Name: p.Name, MaxKeys: int32(p.MaxKeys), Values: rpc.Floats(p.Values), Features: p.Features})
		if p.Name == page.After {
			plans = nil
		}
	}
	out := &quotaweirv1.ListPlansResponse{Domain: domain.Name}
	out.Plans, out.NextPageToken = rpc.Cut(page, plans, (*quotaweirv1.Plan).GetName)
	return out, nil
}

// orgExists blames the field org for one that tx does not see.
func orgExists(ctx context.Context, tx pgx.Tx, org string) error {
	var exists bool
	if err := tx.QueryRow(ctx, `SELECT EXISTS (SELECT FROM orgs WHERE id = $1)`, org).Scan(&exists); err != nil || exists {
		return err
	}
	return rpc.Invalid("org", "%.128q does not exist", org)
}
