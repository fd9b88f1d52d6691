package usage

import (
	"cmp"
	"context"
	"net/http"
	"strings"
	"time"

	"github.com/grpc-ecosystem/grpc-gateway/v2/runtime"
	"github.com/grpc-ecosystem/grpc-gateway/v2/utilities"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	quotaweirv1 "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	gateway "github.com/quotaweir/quotaweir/internal/generated/gateway"
	"github.com/quotaweir/quotaweir/ledger/internal/rpc"
)

// maxCSVRows is eleven years of hours.
const maxCSVRows = 100_000

func table(q *selection, points []point) (string, error) {
	if len(points) > maxCSVRows {
		return "", rpc.Invalid("from", "the period has more than %d rows: choose a shorter one", maxCSVRows)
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
	return cmp.Or(
		gateway.RegisterUsageServiceHandlerClient(ctx, mux, quotaweirv1.NewUsageServiceClient(conn)),
		seriesRoute(mux, conn, "hourly", quotaweirv1.UsageService_ListHourlyUsage_FullMethodName, new(quotaweirv1.ListHourlyUsageRequest)),
		seriesRoute(mux, conn, "daily", quotaweirv1.UsageService_ListDailyUsage_FullMethodName, new(quotaweirv1.ListDailyUsageRequest)),
	)
}

func seriesRoute(mux *runtime.ServeMux, conn grpc.ClientConnInterface, name, method string, empty proto.Message) error {
	call := func(r *http.Request, series *quotaweirv1.UsageSeries) error {
		request := proto.Clone(empty)
		err := r.ParseForm()
		if err == nil {
			if !r.Form.Has("format") && strings.HasPrefix(r.Header.Get("Accept"), "text/csv") {
				r.Form.Set("format", "csv")
			}
			err = runtime.PopulateQueryParameters(request, r.Form, utilities.NewDoubleArray(nil))
		}
		if err != nil {
			return status.Error(codes.InvalidArgument, err.Error())
		}
		ctx, err := runtime.AnnotateContext(r.Context(), mux, r, method)
		if err != nil {
			return err
		}
		return conn.Invoke(ctx, method, request, series)
	}
	return mux.HandlePath(http.MethodGet, "/v1/usage/"+name, func(w http.ResponseWriter, r *http.Request, _ map[string]string) {
		_, marshaler := runtime.MarshalerForRequest(mux, r)
		series := new(quotaweirv1.UsageSeries)
		switch err := call(r, series); {
		case err != nil:
			runtime.HTTPError(r.Context(), mux, marshaler, w, r, err)
		case series.Csv != "":
			w.Header().Set("Content-Type", "text/csv; charset=utf-8")
			w.Header().Set("Content-Disposition", `attachment; filename="usage-`+name+`.csv"`)
			w.Write([]byte(series.Csv))
		default:
			runtime.ForwardResponseMessage(runtime.NewServerMetadataContext(r.Context(), runtime.ServerMetadata{}), mux, marshaler, w, r, series)
		}
	})
}
