// Package billing serves BillingService: statements, the jobs behind them, and who presses on a cap.
package billing

import (
	"cmp"
	"context"

	"github.com/grpc-ecosystem/grpc-gateway/v2/runtime"
	"google.golang.org/grpc"

	quotaweirv1 "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	gateway "github.com/quotaweir/quotaweir/internal/generated/gateway"
	"github.com/quotaweir/quotaweir/ledger/internal/core"
	"github.com/quotaweir/quotaweir/ledger/internal/rpc"
)

type service struct {
	quotaweirv1.UnimplementedBillingServiceServer
	*core.Core
}

// Install adds BillingService to the ledger.
func Install(c *core.Core) {
	c.Services = append(c.Services, core.Service{Desc: &quotaweirv1.BillingService_ServiceDesc, Server: &service{Core: c}, Routes: routes})
}

func routes(ctx context.Context, mux *runtime.ServeMux, conn grpc.ClientConnInterface) error {
	return cmp.Or(
		gateway.RegisterBillingServiceHandlerClient(ctx, mux, quotaweirv1.NewBillingServiceClient(conn)),
		rpc.CSVRoute(mux, conn, "/v1/statements", quotaweirv1.BillingService_ListStatements_FullMethodName,
			new(quotaweirv1.ListStatementsRequest), new(quotaweirv1.ListStatementsResponse)),
	)
}
