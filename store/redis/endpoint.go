package redis

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/url"
	"strings"
	"sync/atomic"
	"time"

	goredis "github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/maintnotifications"

	"github.com/quotaweir/quotaweir/internal/textfile"
)

// connectTimeout bounds a dial, a probe, and a question about the topology.
const connectTimeout = 2 * time.Second

type mode uint8

const (
	modeSingle mode = iota
	modeSentinel
	modeCluster
)

// endpoint is how to reach Redis.
type endpoint struct {
	mode     mode
	network  string
	addrs    []string
	master   string
	db       int
	user     string
	password func() string
	secure   bool
	tls      *tls.Config
	roots    atomic.Pointer[x509.CertPool] // ca_file, as it was last readable
	query    url.Values
}

// setTLS lays the URL's parameters over base.
func (e *endpoint) setTLS(base *tls.Config) error {
	ca, cert, key, name := e.query.Get("ca_file"), e.query.Get("cert_file"), e.query.Get("key_file"), e.query.Get("server_name")
	switch {
	case base != nil:
		e.tls = base.Clone()
	case e.secure:
		e.tls = &tls.Config{MinVersion: tls.VersionTLS12}
	case ca+cert+key+name != "":
		return errors.New("its TLS parameters need a scheme that starts with rediss")
	}
	if name != "" {
		e.tls.ServerName = name
	}
	if err := e.readRoots(); err != nil {
		return err
	}
	if cert+key == "" {
		return nil
	}
	// Each new connection reads the files, so a renewed certificate needs no restart.
	e.tls.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
		pair, err := loadKeyPair(cert, key)
		if err != nil {
			return nil, fmt.Errorf("cert_file and key_file: %w", err)
		}
		return &pair, nil
	}
	_, err := e.tls.GetClientCertificate(nil)
	return err
}

func (e *endpoint) readRoots() error {
	ca := e.query.Get("ca_file")
	if ca == "" {
		return nil
	}
	pem, err := textfile.Read(ca)
	if err != nil {
		return fmt.Errorf("ca_file: %w", err)
	}
	roots := x509.NewCertPool()
	if !roots.AppendCertsFromPEM(pem) {
		return fmt.Errorf("ca_file: %s holds no PEM certificate", ca)
	}
	e.roots.Store(roots)
	return nil
}

// tlsFor returns the config of one connection, with the authorities that ca_file has now.
func (e *endpoint) tlsFor(addr string) *tls.Config {
	config := e.tls.Clone()
	if config.ServerName == "" {
		config.ServerName, _, _ = net.SplitHostPort(addr) // A socket has no name, and TLS then says so.
	}
	_ = e.readRoots() // While the file is being replaced, the last authorities stand.
	if roots := e.roots.Load(); roots != nil {
		config.RootCAs = roots
	}
	return config
}

func (e *endpoint) secret() string {
	if e.password == nil {
		return ""
	}
	return e.password()
}

// client returns a client for a primary. It never retries, and takes its deadlines from the context.
func (e *endpoint) client(addr string, patience time.Duration) *goredis.Client {
	o := e.options(addr, patience)
	o.DB = e.db
	o.CredentialsProvider = func() (string, string) { return e.user, e.secret() }
	client := goredis.NewClient(o)
	client.AddHook(oldHandshake{})
	return client
}

// seed returns a client for a host that tells us where the primaries are.
func (e *endpoint) seed(addr string) *goredis.Client {
	if e.mode != modeSentinel {
		return e.client(addr, 0)
	}
	o := e.options(addr, 0)
	o.Username, o.Password = e.query.Get("sentinel_username"), e.query.Get("sentinel_password")
	return goredis.NewClient(o)
}

func (e *endpoint) options(addr string, patience time.Duration) *goredis.Options {
	return &goredis.Options{
		Network: e.network,
		Addr:    addr,
		Dialer:  e.dialer(patience),

		Protocol:                 2,
		DisableIdentity:          true,
		MaintNotificationsConfig: &maintnotifications.Config{Mode: maintnotifications.ModeDisabled},

		MaxRetries:            -1,
		DialerRetries:         1,
		DialTimeout:           connectTimeout,
		ContextTimeoutEnabled: true,
		ReadTimeout:           -1,
		WriteTimeout:          -1,
		PoolTimeout:           adminTimeout,
		PoolSize:              16,
		PipelinePoolSize:      -1,
	}
}

// describe names the node in err, and takes out any password that Redis has quoted back.
func (e *endpoint) describe(addr string, err error) error {
	text := err.Error()
	if strings.Contains(text, "with args beginning with") {
		text, _, _ = strings.Cut(text, ", with args")
		return fmt.Errorf("redis at %s: %s", addr, text)
	}
	return fmt.Errorf("redis at %s: %w", addr, err)
}

func loadKeyPair(certFile, keyFile string) (tls.Certificate, error) {
	cert, err := textfile.Read(certFile)
	if err != nil {
		return tls.Certificate{}, err
	}
	key, err := textfile.Read(keyFile)
	if err != nil {
		return tls.Certificate{}, err
	}
	return tls.X509KeyPair(cert, key)
}
