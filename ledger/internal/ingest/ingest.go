// Package ingest serves EventService: it takes usage events and heartbeats, and shows their rollups.
package ingest

import (
	"context"
	"crypto/ed25519"
	"errors"
	"net/http"
	"time"

	"github.com/jackc/pgx/v5"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	quotaweirv1 "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/ledger/internal/charge"
	"github.com/quotaweir/quotaweir/ledger/internal/core"
	"github.com/quotaweir/quotaweir/ledger/internal/event"
	"github.com/quotaweir/quotaweir/ledger/internal/licensing"
	"github.com/quotaweir/quotaweir/ledger/internal/rawevents"
	"github.com/quotaweir/quotaweir/ledger/internal/rollup"
	"github.com/quotaweir/quotaweir/ledger/internal/rpc"
)

type service struct {
	quotaweirv1.UnimplementedEventServiceServer
	*core.Core
	licenses   *licensing.Service
	partitions rawevents.Partitions
	retention  time.Duration
}

// Install adds EventService to the ledger. Events older than retention are refused.
func Install(c *core.Core, licenses *licensing.Service, retention time.Duration) {
	c.Services = append(c.Services, core.Service{
		Desc:   &quotaweirv1.EventService_ServiceDesc,
		Server: &service{Core: c, licenses: licenses, partitions: rawevents.Partitions{DB: c.DB}, retention: retention},
		Routes: routes,
	})
	c.Jobs = append(c.Jobs,
		core.Job{Name: "count events", Interval: time.Second, Run: func(ctx context.Context) error { return charge.FlushAll(ctx, c) }},
		core.Job{Name: "settle rollups", Interval: 5 * time.Second, Run: func(ctx context.Context) error {
			return c.DB.Alone(ctx, "settle rollups", func(ctx context.Context) error { return rollup.SettleAll(ctx, c.DB) })
		}})
}

// item is a well-formed event and what is to become of it.
type item struct {
	charge.Version
	result *quotaweirv1.EventResult
}

func (it *item) refuse(code int32, field, problem string) {
	it.result.Status, it.result.Field = code, field
	it.result.Message = (&event.Invalid{Field: field, Problem: problem}).Error()
}

func (it *item) accepted() bool { return it.result.GetStatus() == http.StatusAccepted }

// route is what sets usage events and heartbeats apart.
type route struct {
	scope rpc.Scope
	parse func([]byte) (*event.Event, error)
	store func(*batch, context.Context) error
}

func (s *service) IngestUsage(ctx context.Context, r *quotaweirv1.IngestUsageRequest) (*quotaweirv1.IngestUsageResponse, error) {
	return s.ingest(ctx, route{rpc.IngestUsage, event.Parse, (*batch).storeEvents}, r.GetEvents())
}

func (s *service) IngestJobStatus(ctx context.Context, r *quotaweirv1.IngestJobStatusRequest) (*quotaweirv1.IngestUsageResponse, error) {
	return s.ingest(ctx, route{rpc.IngestJobs, event.ParseHeartbeat, (*batch).storeHeartbeats}, r.GetEvents())
}

func (s *service) ingest(ctx context.Context, r route, events [][]byte) (*quotaweirv1.IngestUsageResponse, error) {
	caller, err := s.Guard.Authorize(ctx, r.scope, nil)
	if err != nil {
		return nil, err
	}
	if err := event.CheckCount(len(events)); err != nil {
		return nil, status.Error(codes.InvalidArgument, err.Error())
	}
	out := &quotaweirv1.IngestUsageResponse{}
	byTenant := map[string][]*item{}
	for _, raw := range events {
		it := &item{result: &quotaweirv1.EventResult{Status: http.StatusAccepted}}
		out.Results = append(out.Results, it.result)
		it.Event, err = r.parse(raw)
		if fault, ok := errors.AsType[*event.Invalid](err); ok {
			it.refuse(http.StatusBadRequest, fault.Field, fault.Problem)
			continue
		}
		if it.result.CorrelationId = it.CorrelationID; !caller.Operator && it.Tenant != caller.Tenant {
			it.refuse(http.StatusUnauthorized, "deployment_id", "the token belongs to another tenant")
			continue
		}
		byTenant[it.Tenant] = append(byTenant[it.Tenant], it)
	}
	for tenant, items := range byTenant {
		if err := s.ingestTenant(ctx, r, caller, tenant, items); err != nil {
			return nil, s.Guard.Status(ctx, err)
		}
	}
	return out, nil
}

func (s *service) ingestTenant(ctx context.Context, r route, caller rpc.Caller, tenant string, items []*item) error {
	b := &batch{service: s, now: s.Now(), operator: caller.Operator}
	keys := map[string]ed25519.PublicKey{}
	err := s.DB.Tenant(ctx, tenant, func(tx pgx.Tx) error { return b.load(ctx, tx, tenant, keys) })
	if status.Code(err) == codes.NotFound {
		for _, it := range items {
			it.refuse(http.StatusBadRequest, "deployment_id", "there is no such tenant")
		}
		return nil
	} else if err != nil {
		return err
	}
	for _, it := range items {
		if b.vet(it, keys); it.accepted() {
			if err := b.tariff.Price(ctx, &it.Version); err != nil {
				return err
			}
			b.items = append(b.items, it)
		}
	}
	if len(b.items) == 0 {
		return nil
	}
	if err := r.store(b, ctx); err != nil {
		return err
	}
	b.count(ctx)
	b.decide(ctx)
	return nil
}
