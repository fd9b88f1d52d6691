// Package api is QuotaService: the engine's check, report and status for callers that are not Envoy.
package api

import (
	"context"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	pb "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/internal/answer"
	"github.com/quotaweir/quotaweir/internal/telemetry"
	"github.com/quotaweir/quotaweir/ratelimit"
	"github.com/quotaweir/quotaweir/server/internal/reply"
	"github.com/quotaweir/quotaweir/server/internal/rpcerr"
)

// Service implements QuotaService.
type Service struct {
	pb.UnimplementedQuotaServiceServer
	Engine    *ratelimit.Engine
	Telemetry *telemetry.Telemetry
}

var (
	errEmptyCheck  = rpcerr.Invalid("the request is empty: send attributes, or at least a domain or a cost")
	errEmptyReport = rpcerr.Invalid("the report is empty: send cost, usage or a reservation")
)

// CheckQuota decides one request.
func (s *Service) CheckQuota(ctx context.Context, in *pb.CheckQuotaRequest) (*pb.CheckQuotaResponse, error) {
	out, err := s.check(ctx, in, time.Now())
	if err != nil {
		s.Telemetry.Rejected(telemetry.Check)
		return nil, rpcerr.From(err)
	}
	return out, nil
}

func (s *Service) check(ctx context.Context, in *pb.CheckQuotaRequest, started time.Time) (*pb.CheckQuotaResponse, error) {
	request, err := checkRequest(in)
	if err != nil {
		return nil, err
	}
	if in.GetHttp() != nil {
		return s.checkHTTP(ctx, in.GetHttp(), request, started)
	}
	d, err := s.Engine.Check(ctx, request)
	if err != nil {
		return nil, err
	}
	return s.respond(ctx, request, d, started), nil
}

func checkRequest(in *pb.CheckQuotaRequest) (*ratelimit.Request, error) {
	if in.GetDomain() == "" && len(in.GetAttributes()) == 0 && in.Cost == nil && len(in.GetUsage()) == 0 && in.GetHttp() == nil {
		return nil, errEmptyCheck
	}
	if in.GetReserve() && in.GetNoReport() {
		return nil, rpcerr.Invalid("reserve promises a report, so it cannot go with no_report")
	}
	usage, err := usageOf(in.Cost, in.GetUsage())
	if err != nil {
		return nil, err
	}
	request := &ratelimit.Request{
		Domain: in.GetDomain(), Attributes: answer.Attributes(in.GetAttributes()), Usage: usage,
		DryRun: in.GetDryRun(), Explain: in.GetExplain(), Reserve: in.GetReserve(), NoReport: in.GetNoReport(),
		IdempotencyKey: in.GetIdempotencyKey(),
	}
	if wait := in.GetMaxDelay(); wait != nil {
		if !wait.IsValid() || wait.AsDuration() < 0 {
			return nil, rpcerr.Invalid("max_delay must be a duration of 0 or more")
		}
		request.MaxDelay = max(wait.AsDuration(), 1) // to the engine, 0 is no bound
	}
	return request, nil
}

func (s *Service) respond(ctx context.Context, request *ratelimit.Request, d *ratelimit.Decision, started time.Time) *pb.CheckQuotaResponse {
	if !request.DryRun {
		s.Telemetry.Decided(ctx, telemetry.Check, d, started)
	}
	out := answer.Check(d)
	if d.Verdict == ratelimit.Deny {
		out.Detail = answer.Text(reply.Detail(d))
	}
	return out
}

// ReportUsage counts work that has happened.
func (s *Service) ReportUsage(ctx context.Context, in *pb.ReportUsageRequest) (*pb.ReportUsageResponse, error) {
	receipt, err := s.report(ctx, in)
	s.Telemetry.Reported(telemetry.Check, receipt, err)
	if err != nil {
		return nil, rpcerr.From(err)
	}
	return &pb.ReportUsageResponse{Limits: answer.Statuses(receipt.Limits), Degraded: receipt.Degraded}, nil
}

func (s *Service) report(ctx context.Context, in *pb.ReportUsageRequest) (*ratelimit.Receipt, error) {
	usage, err := usageOf(in.Cost, in.GetUsage())
	if err != nil {
		return nil, err
	}
	if len(usage) == 0 && in.GetReservation() == "" {
		return nil, errEmptyReport
	}
	// The work has happened, whether or not the caller stays for the receipt.
	return s.Engine.Report(context.WithoutCancel(ctx), &ratelimit.Report{
		Domain: in.GetDomain(), Attributes: answer.Attributes(in.GetAttributes()), Usage: usage,
		Reservation: in.GetReservation(), IdempotencyKey: in.GetIdempotencyKey(),
	})
}

// GetQuota shows where counters stand.
func (s *Service) GetQuota(ctx context.Context, in *pb.GetQuotaRequest) (*pb.GetQuotaResponse, error) {
	limits, err := s.Engine.Status(ctx, in.GetDomain(), answer.Attributes(in.GetAttributes()))
	if err != nil {
		return nil, rpcerr.From(err)
	}
	return &pb.GetQuotaResponse{Limits: answer.Statuses(limits)}, nil
}

func usageOf(cost *float64, meters map[string]float64) (ratelimit.Usage, error) {
	if cost == nil && len(meters) == 0 {
		return nil, nil
	}
	usage := make(ratelimit.Usage, len(meters)+1)
	for meter, f := range meters {
		a, err := amount.FromFloat(f)
		if err != nil {
			return nil, rpcerr.Invalid("usage of %.64q: %v", meter, err)
		}
		usage[meter] = a
	}
	if cost == nil {
		return usage, nil
	}
	a, err := amount.FromFloat(*cost)
	if err != nil {
		return nil, rpcerr.Invalid("cost: %v", err)
	}
	if other, twice := usage["cost"]; twice && other != a {
		return nil, rpcerr.Invalid("cost is %v but usage.cost is %v: send one of them", a, other)
	}
	usage["cost"] = a
	return usage, nil
}
