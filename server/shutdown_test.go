package server_test

import (
	"context"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"

	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
	"github.com/quotaweir/quotaweir/server"
)

// hold spends a crawler's quota and leaves one more call waiting out its 50 s.
func (r *rig) hold(crawler, heldThen string) <-chan rlsv3.RateLimitResponse_Code {
	r.t.Helper()
	r.do(check, `{"attributes": {"crawler": "`+crawler+`"}}`).has()
	code := make(chan rlsv3.RateLimitResponse_Code, 1)
	go func() {
		got, _ := r.shouldRateLimit(r.t.Context(), "crawler", crawler)
		code <- got.GetOverallCode()
	}()
	testenv.Eventually(r.t, "a held call", func() bool { return r.hasMetric("quotaweir_held_calls " + heldThen) })
	return code
}

func TestHeldCallsAreCappedApartFromOthers(t *testing.T) {
	r := start(t, setup{options: server.Options{MaxHeld: 2, MaxHeldPerKey: 1, MaxInFlight: 1}})
	denied := func(crawler string) bool {
		got, err := r.shouldRateLimit(t.Context(), "crawler", crawler)
		if err != nil {
			t.Fatal(err)
		}
		return got.GetOverallCode() == rlsv3.RateLimitResponse_OVER_LIMIT
	}
	r.hold("a", "1")
	if !denied("a") {
		t.Error("one key got a second place")
	}
	r.hold("b", "2")
	if denied("c") || !denied("c") {
		t.Error("with every place taken, a call within its quota must pass and a delayed one be denied")
	}
}

func TestShutdownWithdrawsReadinessThenReleases(t *testing.T) {
	const drain = 500 * time.Millisecond
	// Were anything to wait for the timeout, the test would not end.
	r := start(t, setup{options: server.Options{Drain: drain, ShutdownTimeout: time.Hour}})
	watch, err := healthpb.NewHealthClient(r.conn).Watch(t.Context(), &healthpb.HealthCheckRequest{Service: "quotaweir.v1.QuotaService"})
	if err != nil {
		t.Fatal(err)
	}
	if got, err := watch.Recv(); got.GetStatus() != healthpb.HealthCheckResponse_SERVING {
		t.Fatal(got, err)
	}
	held := r.hold("a", "1")

	signalled := time.Now()
	r.signal()
	// A busy machine may let the drain end, and the watch with it, before the news is sent.
	if got, err := watch.Recv(); got.GetStatus() != healthpb.HealthCheckResponse_NOT_SERVING && (err == nil || time.Since(signalled) < drain) {
		t.Fatal(got, err)
	}
	if code, after := <-held, time.Since(signalled); code != rlsv3.RateLimitResponse_OK || after < drain || after > 40*time.Second {
		t.Errorf("the held call got %v after %v, want OK when the drain ends", code, after)
	}
	<-r.stopped
	if _, err := r.quota.CheckQuota(t.Context(), ofUser("ann")); err == nil {
		t.Error("still serving")
	}
}

func TestShutdownEndsCallsThatDoNotFinish(t *testing.T) {
	r := start(t, setup{
		options: server.Options{ShutdownTimeout: 50 * time.Millisecond},
		store:   hooked(func(ctx context.Context) error { <-ctx.Done(); return ctx.Err() }),
	})
	go func() { _, _ = r.quota.CheckQuota(t.Context(), ofUser("ann")) }()
	testenv.Eventually(t, "a call in flight", func() bool { return r.hasMetric("quotaweir_calls_in_flight 1") })
	r.signal()
	<-r.stopped
	if !strings.Contains(r.log.String(), "did not finish in time") {
		t.Errorf("the log does not tell of it:\n%s", r.log)
	}
}

func TestUnixSockets(t *testing.T) {
	path := filepath.Join(t.TempDir(), "s")
	stale, err := net.ListenUnix("unix", &net.UnixAddr{Name: path})
	if err != nil {
		t.Fatal(err)
	}
	stale.SetUnlinkOnClose(false) // as after SIGKILL
	_ = stale.Close()

	r := start(t, setup{options: server.Options{GRPC: "unix://" + path}})
	if _, err := server.New(server.Options{Engine: newEngine(t, setup{}), GRPC: "unix://" + path}); err == nil {
		t.Error("a second server took a live socket")
	}
	if _, err := r.quota.CheckQuota(t.Context(), ofUser("ann")); err != nil {
		t.Error(err)
	}
	if info, err := os.Stat(path); err != nil || info.Mode().Perm() != 0o666 {
		t.Errorf("another user could not connect: %v, %v", info, err)
	}

	file := testenv.Write(t, "f", "data")
	if _, err := server.New(server.Options{Engine: newEngine(t, setup{}), GRPC: "unix://" + file}); err == nil {
		t.Error("a server replaced a file with its socket")
	}
}

func TestATakenPortFreesTheOther(t *testing.T) {
	r := start(t, setup{})
	path := filepath.Join(t.TempDir(), "s")
	_, err := server.New(server.Options{Engine: newEngine(t, setup{}), GRPC: "unix://" + path, HTTP: r.HTTPAddr()})
	if err == nil || !strings.Contains(err.Error(), "the HTTP port") {
		t.Errorf("got %v", err)
	}
	if _, err := os.Stat(path); err == nil {
		t.Error("the gRPC socket was left behind")
	}
}
