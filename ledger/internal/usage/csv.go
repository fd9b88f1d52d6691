package usage

import (
	"cmp"
	"context"
	"time"

	"github.com/grpc-ecosystem/grpc-gateway/v2/runtime"
	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	quotaweirv1 "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	gateway "github.com/quotaweir/quotaweir/internal/generated/gateway"
	"github.com/quotaweir/quotaweir/ledger/internal/rpc"
)

func table(q *selection, points []point) (string, error) {
	if len(points) > rpc.MaxCSVRows {
		return "", rpc.Invalid("from", "the period has more than %d rows: choose a shorter one", rpc.MaxCSVRows)
	}
	rows := [][]string{{"tenant", "key_id", "limit_name", "meter", "start", "valid", "over", "limited"}}
	for _, p := range points {
		rows = append(rows, []string{
			rpc.Cell(q.tenant), rpc.Cell(q.keyID), rpc.Cell(q.limit), rpc.Cell(q.meter), p.start.In(q.zone).Format(time.RFC3339), p.valid, p.over, p.limited,
		})
	}
	return rpc.CSV(rows), nil
}

// routes adds the generated routes, and over the two series others that can answer with CSV.
func routes(ctx context.Context, mux *runtime.ServeMux, conn grpc.ClientConnInterface) error {
	series := func(name, method string, request proto.Message) error {
		return rpc.CSVRoute(mux, conn, "/v1/usage/"+name, method, request, new(quotaweirv1.UsageSeries))
	}
	return cmp.Or(
		gateway.RegisterUsageServiceHandlerClient(ctx, mux, quotaweirv1.NewUsageServiceClient(conn)),
		series("hourly", quotaweirv1.UsageService_ListHourlyUsage_FullMethodName, new(quotaweirv1.ListHourlyUsageRequest)),
		series("daily", quotaweirv1.UsageService_ListDailyUsage_FullMethodName, new(quotaweirv1.ListDailyUsageRequest)),
	)
}
