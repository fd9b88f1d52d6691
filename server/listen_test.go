package server

import (
	"crypto/tls"
	"crypto/x509"
	"log/slog"
	"net"
	"strings"
	"testing"
)

type boundTo struct {
	net.Listener
	addr net.Addr
}

func (b boundTo) Addr() net.Addr { return b.addr }

func TestWarnsOfAnOpenPortOffLoopback(t *testing.T) {
	anywhere := &net.TCPAddr{IP: net.IPv6unspecified}
	token := func() string { return "t" }
	for name, c := range map[string]struct {
		addr net.Addr
		opts Options
		warn bool
	}{
		"open":        {anywhere, Options{}, true},
		"admin token": {anywhere, Options{AdminToken: token}, true},
		"TLS":         {anywhere, Options{TLS: func() *tls.Config { return &tls.Config{} }}, true},
		"mutual TLS":  {anywhere, Options{TLS: func() *tls.Config { return &tls.Config{ClientCAs: x509.NewCertPool()} }}, false},
		"API token":   {anywhere, Options{APIToken: token}, false},
		"loopback":    {&net.TCPAddr{IP: net.IPv6loopback}, Options{}, false},
		"socket":      {&net.UnixAddr{Net: "unix"}, Options{}, false},
	} {
		var log strings.Builder
		s := &Server{opts: c.opts, log: slog.New(slog.NewTextHandler(&log, nil))}
		s.warnIfExposed("grpc", boundTo{addr: c.addr})
		if warned := strings.Contains(log.String(), "--api-token"); warned != c.warn {
			t.Errorf("%s: logged %q", name, log.String())
		}
	}
}
