package e2e

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"math/big"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/internal/testbed/launch"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

// eventsIdentity makes one certificate for loopback that is its own authority, and returns a file with it and its key.
func eventsIdentity(t *testing.T) (file string, config *tls.Config) {
	t.Helper()
	public, key, _ := ed25519.GenerateKey(nil)
	template := &x509.Certificate{
		SerialNumber: big.NewInt(1), NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}, IsCA: true, BasicConstraintsValid: true,
	}
	cert, err := x509.CreateCertificate(rand.Reader, template, template, public, key)
	if err != nil {
		t.Fatal(err)
	}
	der, _ := x509.MarshalPKCS8PrivateKey(key)
	text := append(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert}), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der})...)
	pool := x509.NewCertPool()
	pool.AppendCertsFromPEM(text)
	return testenv.Write(t, "identity.pem", string(text)), &tls.Config{
		Certificates: []tls.Certificate{{Certificate: [][]byte{cert}, PrivateKey: key}}, RootCAs: pool, ClientCAs: pool, ClientAuth: tls.RequireAndVerifyClientCert,
	}
}

func TestEventsReachHeadquartersAfterACutSync(t *testing.T) {
	identity, config := eventsIdentity(t)
	hq := newEventsSite(t)
	hqToken := hq.tenant("acme", "America/New_York")
	door := &url.URL{Scheme: "https", Host: launch.Addr(testenv.FreePort(t))}
	replica := testenv.Start(t, testenv.Binary(t), nil, append([]string{"serve"},
		hq.args("--grpc", "127.0.0.1:0", "--http", door.Host, "--tls-cert", identity, "--tls-key", identity, "--tls-client-ca", identity)...)...)
	if err := replica.Await(launch.Listens(door.Host)); err != nil {
		t.Fatal(err)
	}

	// The line passes each sync on, and breaks before the answer is back.
	var cuts atomic.Int64
	forward := httputil.NewSingleHostReverseProxy(door)
	forward.Transport = &http.Transport{TLSClientConfig: config.Clone()}
	line := httptest.NewUnstartedServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		for _, detail := range []string{`"n1"`, `"a1"`, "coder", "ucxl"} {
			if strings.Contains(string(body), detail) {
				t.Errorf("%s left the site: %s", detail, body)
			}
		}
		r.Body = io.NopCloser(strings.NewReader(string(body)))
		answer := httptest.NewRecorder()
		if forward.ServeHTTP(answer, r); answer.Code == http.StatusOK {
			cuts.Add(1)
		}
		panic(http.ErrAbortHandler)
	}))
	line.TLS = config
	line.StartTLS()
	t.Cleanup(line.Close)

	flags := func(to, cert string) []string {
		return []string{"--hq-url", to, "--hq-token", "acme=" + hqToken, "--hq-cert", cert, "--hq-key", cert, "--hq-ca", identity, "--hq-interval", "200ms"}
	}
	s := newEventsSite(t, flags(line.URL, identity)...)
	token, now := s.tenant("acme", "America/New_York"), time.Now()
	report := func(shift time.Duration) {
		r := eventsReporter(t, s.ledger.URL, token, t.TempDir(), nil)
		for i := range 30 {
			if err := r.Report(eventsJob(fmt.Sprint(i), now.Add(shift-time.Duration(i)*4*time.Hour))); err != nil {
				t.Fatal(err)
			}
		}
		if err := r.Close(t.Context()); err != nil {
			t.Fatal(err)
		}
	}
	restart := func(flags []string) {
		s.ledger.Kill()
		s.ledger = testenv.StartQuotaweir(t, s.args(flags...)...)
	}
	report(-48 * time.Hour)
	testenv.Eventually(t, "a sync to be cut and repeated", func() bool { return cuts.Load() >= 3 })

	stranger, _ := eventsIdentity(t)
	restart(flags(door.String(), stranger))
	report(0) // every job moves by two days
	testenv.Eventually(t, "a stranger's certificate to be refused", func() bool { return strings.Contains(s.ledger.Logs(), `"job":"sync to headquarters"`) })

	restart(flags(door.String(), identity))
	const days = "GET /v1/usage/rollups?tenant=acme"
	testenv.Eventually(t, "the same days at both", func() bool { return hq.call(days, "").Raw == s.call(days, "").Raw })
	hq.await(days+"&period=total", "rollups.0.[jobs,meters.cpu_seconds,active_nodes]", "[30,3,1]")
}
