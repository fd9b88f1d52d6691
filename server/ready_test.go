package server_test

import (
	"errors"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	healthpb "google.golang.org/grpc/health/grpc_health_v1"

	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
	"github.com/quotaweir/quotaweir/server"
)

func TestEveryProbeOfReadinessFailsWhileThereIsACause(t *testing.T) {
	var mended atomic.Bool
	r := start(t, setup{options: server.Options{Ready: []func() error{func() error {
		if mended.Load() {
			return nil
		}
		return errors.New("the password is wrong")
	}}}})
	serving := func(service string) bool {
		got, err := healthpb.NewHealthClient(r.conn).Check(t.Context(), &healthpb.HealthCheckRequest{Service: service})
		if err != nil {
			t.Fatal(err)
		}
		return got.GetStatus() == healthpb.HealthCheckResponse_SERVING
	}
	if got := r.do("GET /readyz", ""); got.status != http.StatusServiceUnavailable || !strings.Contains(got.body, "the password is wrong") {
		t.Errorf("/readyz: %d %s", got.status, got.body)
	}
	if r.do("GET /healthcheck", "").status != http.StatusInternalServerError || serving("") || serving("ratelimit") {
		t.Error("/healthcheck or gRPC's health says that it is ready")
	}
	r.do("GET /healthz", "").has()

	mended.Store(true)
	r.do("GET /readyz", "").has()
	r.do("GET /healthcheck", "").has()
	testenv.Eventually(t, "gRPC's health to follow", func() bool { return serving("") && serving("quotaweir.v1.QuotaService") })
}
