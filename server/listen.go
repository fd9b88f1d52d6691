package server

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"io/fs"
	"net"
	"os"
	"strings"
	"syscall"
)

const unixScheme = "unix://"

// The listeners' names, in logs and errors.
const (
	grpcName   = "grpc"
	httpName   = "http"
	publicName = "public"
)

// listener is one address and what is served there. To add one, list it in [Server.listListeners].
type listener struct {
	name, addr string
	// spendsQuota says that a caller there may need no token.
	spendsQuota bool

	serve func(net.Listener) error
	// drain tells its clients to go elsewhere, and stop ends its calls by ctx's end.
	drain func()
	stop  func(context.Context)

	socket net.Listener // nil until it is bound
}

func (s *Server) listListeners() ([]*listener, error) {
	private := s.newSite(false)
	listeners, err := []*listener{s.grpcListener(), private.listener(httpName, s.opts.HTTP)}, private.addRoutes()
	if s.opts.Public != "" {
		public := s.newSite(true)
		listeners, err = append(listeners, public.listener(publicName, s.opts.Public)), errors.Join(err, public.addRoutes())
	}
	return listeners, err
}

// addressOf returns where a listener is bound, or "" if there is none of that name.
func (s *Server) addressOf(name string) string {
	for _, l := range s.listeners {
		if l.name == name {
			return address(l.socket)
		}
	}
	return ""
}

func listen(addr string) (net.Listener, error) {
	path, unix := strings.CutPrefix(addr, unixScheme)
	if !unix {
		return net.Listen("tcp", cmp.Or(addr, "127.0.0.1:0"))
	}
	if path == "" {
		return nil, errors.New("unix:// needs a path, as in unix:///run/quotaweir/grpc.sock")
	}
	removeStaleSocket(path)
	l, err := net.Listen("unix", path)
	if err != nil || strings.HasPrefix(path, "@") {
		return l, err
	}
	// A proxy in the same pod runs as another user. The folder's mode says who may connect.
	if err := os.Chmod(path, 0o666); err != nil {
		return nil, errors.Join(err, l.Close())
	}
	return l, nil
}

// removeStaleSocket clears what a killed process left. A live socket, or any
// other file, stays for Listen to complain of.
func removeStaleSocket(path string) {
	if info, err := os.Lstat(path); err != nil || info.Mode().Type() != fs.ModeSocket {
		return
	}
	conn, err := net.Dial("unix", path)
	if err == nil {
		_ = conn.Close()
	} else if errors.Is(err, syscall.ECONNREFUSED) {
		_ = os.Remove(path)
	}
}

func address(l net.Listener) string {
	if l.Addr().Network() == "unix" {
		return unixScheme + l.Addr().String()
	}
	return l.Addr().String()
}

func (s *Server) warnIfExposed(port string, l net.Listener) {
	if exposed(l.Addr(), &s.opts) {
		s.log.Warn("a port without authentication is not on loopback: whoever reaches it can spend any quota; set --api-token or --tls-client-ca",
			"port", port, "address", address(l))
	}
}

func exposed(addr net.Addr, opts *Options) bool {
	tcp, ok := addr.(*net.TCPAddr)
	return ok && !tcp.IP.IsLoopback() && opts.APIToken == nil && !opts.mutualTLS()
}

func (o *Options) mutualTLS() bool { return o.TLS != nil && o.TLS().ClientCAs != nil }

// tlsConfig returns a port's TLS settings. clientAuth applies if there are client CAs.
func (s *Server) tlsConfig(clientAuth tls.ClientAuthType, protocols ...string) *tls.Config {
	return &tls.Config{GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) {
		c := s.opts.TLS().Clone()
		c.NextProtos = protocols
		c.MinVersion = max(c.MinVersion, tls.VersionTLS12)
		// A resumed session would outlive the certificates that it was made with.
		c.SessionTicketsDisabled = true
		if c.ClientCAs != nil || clientAuth == tls.NoClientCert {
			c.ClientAuth = clientAuth
		}
		return c, nil
	}}
}
