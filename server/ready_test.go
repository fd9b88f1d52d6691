package server_test

import (
	"context"
	"net/http"
	"strings"
	"testing"

	healthpb "google.golang.org/grpc/health/grpc_health_v1"

	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
	"github.com/quotaweir/quotaweir/ratelimit"
	"github.com/quotaweir/quotaweir/server"
	"github.com/quotaweir/quotaweir/store"
	"github.com/quotaweir/quotaweir/store/memory"
)

// endlessStore gives the first page of each table, and no more until it has ended.
type endlessStore struct {
	store.Store
	ended bool
}

func (s *endlessStore) Changes(ctx context.Context, table, cursor string) (store.Page, error) {
	if !s.ended && cursor != "" {
		return store.Page{}, context.DeadlineExceeded
	}
	page, err := s.Store.Changes(ctx, table, cursor)
	page.More = !s.ended
	return page, err
}

func TestEveryProbeOfReadinessFailsWhileThereIsACause(t *testing.T) {
	st := &endlessStore{Store: memory.New(memory.Options{})}
	var engine *ratelimit.Engine
	r := start(t, setup{store: st, extend: func(e *ratelimit.Engine) []server.Extension {
		engine = e
		_ = e.Sync(t.Context())
		return nil
	}})
	serving := func(service string) bool {
		got, err := healthpb.NewHealthClient(r.conn).Check(t.Context(), &healthpb.HealthCheckRequest{Service: service})
		if err != nil {
			t.Fatal(err)
		}
		return got.GetStatus() == healthpb.HealthCheckResponse_SERVING
	}
	if got := r.do("GET /readyz", ""); got.status != http.StatusServiceUnavailable || !strings.Contains(got.body, "still arriving") {
		t.Errorf("/readyz: %d %s", got.status, got.body)
	}
	if r.do("GET /healthcheck", "").status != http.StatusInternalServerError || serving("") || serving("ratelimit") {
		t.Error("/healthcheck or gRPC's health says that it is ready")
	}
	r.do("GET /healthz", "").has()

	st.ended = true
	if err := engine.Sync(t.Context()); err != nil {
		t.Fatal(err)
	}
	r.do("GET /readyz", "").has()
	r.do("GET /healthcheck", "").has()
	testenv.Eventually(t, "gRPC's health to follow", func() bool { return serving("") && serving("quotaweir.v1.QuotaService") })
}
