package alert

import (
	"cmp"
	"context"
	"time"

	"github.com/grpc-ecosystem/grpc-gateway/v2/runtime"
	"github.com/jackc/pgx/v5"
	"google.golang.org/grpc"
	"google.golang.org/protobuf/types/known/structpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	quotaweirv1 "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	gateway "github.com/quotaweir/quotaweir/internal/generated/gateway"
	"github.com/quotaweir/quotaweir/ledger/internal/core"
	"github.com/quotaweir/quotaweir/ledger/internal/rpc"
	"github.com/quotaweir/quotaweir/ledger/internal/suggest"
	"github.com/quotaweir/quotaweir/ledger/internal/webhook"
)

// pollEvery leaves the drain, the check and the delivery together well under two seconds.
const pollEvery = 250 * time.Millisecond

type service struct {
	quotaweirv1.UnimplementedAlertServiceServer
	*core.Core
}

// Install adds AlertService and its jobs to the ledger. to may be nil.
func Install(c *core.Core, to *webhook.Endpoint) {
	s := &service{Core: c}
	c.Services = append(c.Services, core.Service{
		Desc:   &quotaweirv1.AlertService_ServiceDesc,
		Server: s,
		Routes: func(ctx context.Context, mux *runtime.ServeMux, conn grpc.ClientConnInterface) error {
			return gateway.RegisterAlertServiceHandlerClient(ctx, mux, quotaweirv1.NewAlertServiceClient(conn))
		},
	})
	c.Drained = append(c.Drained, watchDrained)
	c.Jobs = append(c.Jobs, core.Job{Name: "raise alerts", Interval: pollEvery, Run: s.check})
	if to != nil {
		c.Jobs = append(c.Jobs, core.Job{Name: "deliver alerts", Interval: pollEvery, Run: (&courier{Core: c, to: to}).deliver})
	}
}

const alertColumns = `id, tenant, severity, code, message, context, acknowledged, created_at`

func scanAlert(row pgx.Row) (*quotaweirv1.Alert, error) {
	a := &quotaweirv1.Alert{Context: new(structpb.Struct)}
	var created time.Time
	err := row.Scan(&a.AlertId, &a.Tenant, &a.Severity, &a.Code, &a.Message, a.Context, &a.Acknowledged, &created)
	a.CreatedAt = timestamppb.New(created)
	return a, err
}

func (s *service) ListAlerts(ctx context.Context, r *quotaweirv1.ListAlertsRequest) (*quotaweirv1.ListAlertsResponse, error) {
	out := &quotaweirv1.ListAlertsResponse{}
	return out, s.Guard.Across(ctx, rpc.Read, r, func(tx pgx.Tx, c rpc.Caller) (err error) {
		err = rpc.OneOf("code", cmp.Or(r.GetCode(), QuotaNearing),
			QuotaNearing, QuotaExceeded, HardBlock, BudgetExceeded, NodesLimitExceeded, SeatsLimitExceeded, LicenseExpiring)
		if err != nil {
			return err
		}
		out.Alerts, out.NextPageToken, err = rpc.List(ctx, tx, r, scanAlert, (*quotaweirv1.Alert).GetAlertId,
			`SELECT `+alertColumns+` FROM alerts WHERE ($1 = '' OR id < $1) AND ($3 = '' OR tenant = $3) AND ($4 = '' OR code = $4)
			AND acknowledged = coalesce($5, acknowledged) ORDER BY id DESC LIMIT $2`, c.Tenant, r.GetCode(), r.Acknowledged)
		return err
	})
}

func (s *service) AcknowledgeAlert(ctx context.Context, r *quotaweirv1.AcknowledgeAlertRequest) (a *quotaweirv1.Alert, err error) {
	err = s.Guard.Across(ctx, rpc.Write, r, func(tx pgx.Tx, c rpc.Caller) error {
		a, err = scanAlert(tx.QueryRow(ctx, `UPDATE alerts SET acknowledged = true WHERE id = $1 AND $2 IN ('', tenant)
			RETURNING `+alertColumns, r.GetAlertId(), c.Tenant))
		return rpc.OrNotFound(err, "alert_id", r.GetAlertId())
	})
	return a, err
}

func (s *service) ListSuggestions(ctx context.Context, r *quotaweirv1.ListSuggestionsRequest) (out *quotaweirv1.ListSuggestionsResponse, err error) {
	err = s.Guard.Across(ctx, rpc.Read, r, func(tx pgx.Tx, c rpc.Caller) error {
		out, err = suggest.List(ctx, tx, c.Tenant, r)
		return err
	})
	return out, err
}

func (s *service) AcceptSuggestion(ctx context.Context, r *quotaweirv1.AcceptSuggestionRequest) (*quotaweirv1.Suggestion, error) {
	return s.decide(ctx, r, r.GetSuggestionId(), suggest.Accepted)
}

func (s *service) DismissSuggestion(ctx context.Context, r *quotaweirv1.DismissSuggestionRequest) (*quotaweirv1.Suggestion, error) {
	return s.decide(ctx, r, r.GetSuggestionId(), suggest.Dismissed)
}

func (s *service) decide(ctx context.Context, r rpc.TenantRequest, id, state string) (out *quotaweirv1.Suggestion, err error) {
	err = s.Guard.Across(ctx, rpc.Write, r, func(tx pgx.Tx, c rpc.Caller) error {
		out, err = suggest.Decide(ctx, tx, c.Tenant, id, state, s.Now())
		return err
	})
	return out, err
}
