package admin

import (
	"context"
	"log/slog"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	pb "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/internal/answer"
	"github.com/quotaweir/quotaweir/internal/telemetry"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/ratelimit"
)

// Service implements AdminService. Whoever registers it checks the token.
type Service struct {
	pb.UnimplementedAdminServiceServer
	Engine    *ratelimit.Engine
	Telemetry *telemetry.Telemetry
	Logger    *slog.Logger

	Version, Store string
	PingStore      func(context.Context) error // may be nil
	Ledger         bool
}

// GetOverview describes this replica.
func (s *Service) GetOverview(ctx context.Context, _ *pb.GetOverviewRequest) (*pb.GetOverviewResponse, error) {
	store := s.store(ctx)
	set, reloads, totals := s.Engine.Policy(), s.Telemetry.Reloads(), s.Telemetry.Totals()
	out := &pb.GetOverviewResponse{
		Version: s.Version, Ledger: s.Ledger, Store: store,
		StartedAt: timestamppb.New(s.Telemetry.Started()), Now: timestamppb.Now(),
		PolicyLoadedAt: timestamppb.New(reloads.LoadedAt), ReloadError: errorText(reloads.Err),
		Decisions: &pb.DecisionCounts{},
	}
	for _, t := range totals {
		addTotals(out.Decisions, t)
	}
	for _, w := range set.Warnings() {
		out.PolicyWarnings = append(out.PolicyWarnings, answer.Text(w.String()))
	}
	for _, d := range set.Domains() {
		out.Domains = append(out.Domains, domainOverview(d, totals[d.Name]))
	}
	return out, nil
}

func (s *Service) store(ctx context.Context) *pb.StoreOverview {
	var err error
	if s.PingStore != nil {
		ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
		defer cancel()
		err = s.PingStore(ctx)
	}
	return &pb.StoreOverview{Kind: s.Store, Healthy: err == nil, Error: errorText(err)}
}

func domainOverview(d *policy.Domain, t telemetry.Totals) *pb.DomainOverview {
	out := &pb.DomainOverview{Name: d.Name, Enabled: d.Enabled, Source: d.Source, Decisions: &pb.DecisionCounts{}}
	addTotals(out.Decisions, t)
	for _, l := range d.Limits {
		out.Limits = append(out.Limits, &pb.LimitOverview{
			Name: l.Name, Shape: l.Shape.String(), Meter: l.Meter, Key: l.Key, Period: l.Period.String(), Shadow: l.Shadow, Record: l.Record,
		})
	}
	return out
}

func addTotals(sum *pb.DecisionCounts, t telemetry.Totals) {
	sum.Allowed += t.Allowed
	sum.Delayed += t.Delayed
	sum.Denied += t.Denied
	sum.Degraded += t.Degraded
}

func errorText(err error) string {
	if err == nil {
		return ""
	}
	return answer.Text(err.Error())
}
