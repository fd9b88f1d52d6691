package e2e

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"net/http/httptest"
	"testing"

	"github.com/quotaweir/quotaweir/client"
	"github.com/quotaweir/quotaweir/internal/testbed/launch"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

func TestClientReservesSettlesAndReports(t *testing.T) {
	t.Parallel()
	c, ctx := guardStart(t, testenv.Path(t, "examples/jobs/jobs.yaml")), t.Context()
	team := client.Attributes{"team": "search"}
	want := func(slots, gpuSeconds float64) {
		t.Helper()
		limits, err := c.Status(ctx, team)
		if err != nil || len(limits) != 2 || limits[0].GetUsed() != slots || limits[1].GetUsed() != gpuSeconds {
			t.Fatalf("want %v slots and %v seconds: %v %v", slots, gpuSeconds, limits, err)
		}
	}
	job := client.Request{Attributes: team, Usage: client.Usage{"gpu_seconds": 600}}

	first, err := c.Reserve(ctx, job)
	if err != nil {
		t.Fatal(err)
	}
	second, err := c.Wait(ctx, job)
	if err != nil {
		t.Fatal(err)
	}
	want(2, 1200)
	_, err = c.Reserve(ctx, job)
	if denied, ok := errors.AsType[*client.DeniedError](err); !ok || denied.Decision.GetLimitName() != "running" {
		t.Fatalf("a third job: %v", err)
	}
	denial, err := c.Check(ctx, job)
	if err != nil || denial.Allowed() {
		t.Fatalf("a third job: %v %v", denial, err)
	}
	if err := denial.Settle(ctx, job.Usage); err == nil {
		t.Error("usage was settled with no reservation to take it")
	}

	if err := errors.Join(first.Settle(ctx, client.Usage{"gpu_seconds": 412.5}), first.Settle(ctx, nil), second.Settle(ctx, nil)); err != nil {
		t.Fatal(err)
	}
	want(0, 1012.5)

	job.IdempotencyKey = "job-3"
	for range 2 {
		if _, err := c.Report(ctx, job); err != nil {
			t.Fatal(err)
		}
	}
	want(0, 1612.5)
}

func TestClientOverTLS(t *testing.T) {
	t.Parallel()
	lender := httptest.NewTLSServer(nil) // for its certificate, which names 127.0.0.1
	lender.Close()
	key, err := x509.MarshalPKCS8PrivateKey(lender.TLS.Certificates[0].PrivateKey)
	if err != nil {
		t.Fatal(err)
	}
	write := func(kind string, der []byte) string {
		return testenv.Write(t, "file.pem", string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der})))
	}
	certFile, keyFile := write("CERTIFICATE", lender.Certificate().Raw), write("PRIVATE KEY", key)
	serve := func(flags ...string) string {
		addr := launch.Addr(testenv.FreePort(t))
		q := testenv.Start(t, testenv.Binary(t), nil, append([]string{"serve", "--policy", testenv.Write(t, "guard.yaml", guardPolicy),
			"--grpc", addr, "--http", "127.0.0.1:0", "--tls-cert", certFile, "--tls-key", keyFile}, flags...)...)
		if err := q.Await(launch.Listens(addr)); err != nil {
			t.Fatal(err)
		}
		return addr
	}
	roots := x509.NewCertPool()
	roots.AddCert(lender.Certificate())
	trusting, open := client.Options{TLS: &tls.Config{RootCAs: roots}}, client.GuardOptions{FailOpen: true}

	addr := serve()
	guardServe(t, guardClient(t, addr, trusting), client.GuardOptions{}, nil).post(200, "/", nil)
	guardServe(t, guardClient(t, addr, client.Options{TLS: &tls.Config{RootCAs: x509.NewCertPool()}}), open, nil).post(503, "/", nil)

	// The server wants a certificate. Whether a read or a write learns of that first is a race.
	addr = serve("--tls-client-ca", certFile)
	for range 30 {
		c := guardClient(t, addr, trusting)
		guardServe(t, c, open, nil).post(503, "/", nil)
		c.Close()
	}
}
