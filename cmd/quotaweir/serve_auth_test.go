package main

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"net"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

func TestTokenFilesRotateAndNeverOpenTheDoor(t *testing.T) {
	api, admin := testenv.Write(t, "api", "one\n"), testenv.Write(t, "admin", "root\n")
	s := startServing(t, shopFile(t), "--api-token-file="+api, "--admin-token-file="+admin)
	s.ask(0, "check user=ann --api-token=one")

	replace(t, api, "two\n")
	replace(t, admin, "toor\n")
	s.logged("reread a changed file", 2)
	s.ask(1, "check user=ann --api-token=one", "missing or wrong")
	s.ask(1, "admin list --admin-token=root", "missing or wrong")

	replace(t, api, "")
	if err := os.Remove(admin); err != nil {
		t.Fatal(err)
	}
	s.logged("cannot use a changed file", 2)
	s.ask(1, "check user=ann", "needs a token")
	s.ask(1, "admin list", "needs a token")
	s.ask(0, "check user=ann --api-token=two")
	s.ask(0, "admin list --admin-token=toor")
}

// identity is a self-signed certificate for loopback, and so its own authority.
type identity struct{ cert, key, certFile, keyFile string }

func newIdentity(t *testing.T) identity {
	t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		t.Fatal(err)
	}
	template := &x509.Certificate{IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}, NotAfter: time.Now().Add(time.Hour)}
	template.Subject.CommonName = "test"
	cert, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		t.Fatal(err)
	}
	private, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		t.Fatal(err)
	}
	id := identity{
		cert: string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert})),
		key:  string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private})),
	}
	id.certFile, id.keyFile = testenv.Write(t, "cert.pem", id.cert), testenv.Write(t, "key.pem", id.key)
	return id
}

// caller trusts one server and may show a certificate.
type caller struct {
	server identity
	own    *identity
}

func (c caller) get(s *serving, path string) int {
	config := &tls.Config{RootCAs: x509.NewCertPool()}
	config.RootCAs.AppendCertsFromPEM([]byte(c.server.cert))
	if c.own != nil {
		pair, err := tls.X509KeyPair([]byte(c.own.cert), []byte(c.own.key))
		if err != nil {
			s.t.Fatal(err)
		}
		config.Certificates = []tls.Certificate{pair}
	}
	client := &http.Client{Transport: &http.Transport{TLSClientConfig: config, DisableKeepAlives: true}}
	status, _, _ := fetch(s.t, client, "https://"+s.http+path)
	return status
}

// expect checks that both ports serve the caller, or that neither does.
func (c caller) expect(s *serving, served bool) {
	s.t.Helper()
	if status := c.get(s, "/v1/meter/quota?user=ann"); (status == http.StatusOK) != served {
		s.t.Errorf("the HTTP port gave %d, want served: %v", status, served)
	}
	words := "check user=ann --server-ca=" + c.server.certFile
	if c.own != nil {
		words += " --client-cert=" + c.own.certFile + " --client-key=" + c.own.keyFile
	}
	s.ask(map[bool]int{true: 0, false: 1}[served], words)
}

func TestTLSRotates(t *testing.T) {
	first, second := newIdentity(t), newIdentity(t)
	cert, key := testenv.Write(t, "cert", first.cert), testenv.Write(t, "key", first.key)
	s := startServing(t, shopFile(t), "--tls-cert="+cert, "--tls-key="+key)
	caller{server: first}.expect(s, true)
	command(t, 0, []string{"probe", "--http=" + s.http, "--tls-cert=" + cert})
	s.ask(1, "check user=ann")
	if status, body, _ := fetch(t, http.DefaultClient, "http://"+s.http+"/v1/meter/quota?user=ann"); strings.Contains(body, "remaining") {
		t.Errorf("plain HTTP got %d %s", status, body)
	}

	replace(t, cert, second.cert) // and not yet its key
	s.logged("cannot use a changed file", 1)
	caller{server: first}.expect(s, true)

	replace(t, key, second.key)
	s.logged("reread a changed file", 1)
	caller{server: second}.expect(s, true)
	caller{server: first}.expect(s, false)
}

func TestMutualTLSRotates(t *testing.T) {
	server, ann, bob := newIdentity(t), newIdentity(t), newIdentity(t)
	authorities := testenv.Write(t, "ca", ann.cert)
	s := startServing(t, shopFile(t), "--tls-cert="+server.certFile, "--tls-key="+server.keyFile, "--tls-client-ca="+authorities)
	caller{server, &ann}.expect(s, true)
	caller{server, &bob}.expect(s, false)
	caller{server, nil}.expect(s, false)
	for path, want := range map[string]int{"/healthz": 200, "/readyz": 200, "/metrics": 200, "/json": 401, "/v1/tenants": 401} {
		if status := (caller{server, nil}).get(s, path); status != want {
			t.Errorf("%s with no certificate gave %d, want %d", path, status, want)
		}
	}

	replace(t, authorities, "")
	s.logged("cannot use a changed file", 1)
	caller{server, nil}.expect(s, false)

	replace(t, authorities, bob.cert)
	s.logged("reread a changed file", 1)
	caller{server, &bob}.expect(s, true)
	caller{server, &ann}.expect(s, false)
}

func TestThePublicListenerAsksForNoCertificate(t *testing.T) {
	server, ann := newIdentity(t), newIdentity(t)
	s := startServing(t, shopFile(t), "--public=127.0.0.1:0",
		"--tls-cert="+server.certFile, "--tls-key="+server.keyFile, "--tls-client-ca="+ann.certFile)
	config := &tls.Config{RootCAs: x509.NewCertPool(), GetClientCertificate: func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
		t.Error("it asked for a certificate, for which a browser would open a dialog")
		return new(tls.Certificate), nil
	}}
	config.RootCAs.AppendCertsFromPEM([]byte(server.cert))
	for _, h2 := range []bool{false, true} {
		client := &http.Client{Transport: &http.Transport{TLSClientConfig: config.Clone(), ForceAttemptHTTP2: h2}}
		for path, want := range map[string]int{"/console/": 200, "/v1/usage": 501, "/metrics": 404, "/readyz": 404, "/v1/meter/quota": 404} {
			if status, _, _ := fetch(t, client, "https://"+s.logged("serving", 1).Get("public").Str+path); status != want {
				t.Errorf("%s gave %d, want %d", path, status, want)
			}
		}
		client.CloseIdleConnections()
	}
}
