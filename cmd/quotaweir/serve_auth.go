package main

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"log/slog"
	"strings"

	"github.com/quotaweir/quotaweir/server"
)

// authFlags has pointers where empty must not pass for unset: `--api-token "$MISSPELT"`
// asks for authentication, and must not get an open port.
type authFlags struct {
	APIToken       *string `name:"api-token" placeholder:"TOKEN" help:"Bearer token that deciding and reporting need. Unset: none is needed."`
	APITokenFile   *string `name:"api-token-file" placeholder:"FILE" help:"File that holds --api-token."`
	AdminToken     string  `placeholder:"TOKEN" help:"Bearer token for administration. Unset: administration is off."`
	AdminTokenFile string  `placeholder:"FILE" help:"File that holds --admin-token."`
	TLSCert        string  `name:"tls-cert" placeholder:"FILE" help:"PEM certificate chain: every port then speaks only TLS."`
	TLSKey         string  `name:"tls-key" placeholder:"FILE" help:"PEM private key of --tls-cert."`
	TLSClientCA    *string `name:"tls-client-ca" placeholder:"FILE" help:"PEM authorities, one of which must have signed each caller's certificate."`
}

func (f *authFlags) apply(ctx context.Context, log *slog.Logger, opts *server.Options) (err error) {
	api := secret{flag: "api-token"}
	if f.APIToken != nil {
		api.value = *f.APIToken
	}
	if f.APITokenFile != nil {
		api.file = *f.APITokenFile
	}
	if (f.APIToken != nil || f.APITokenFile != nil) && strings.TrimSpace(api.value)+api.file == "" {
		return errors.New("--api-token or --api-token-file is set but empty: give a token, or leave both out to need none")
	}
	if opts.APIToken, err = api.watch(ctx, log); err != nil {
		return err
	}
	if opts.AdminToken, err = (secret{"admin-token", f.AdminToken, f.AdminTokenFile}).watch(ctx, log); err != nil {
		return err
	}
	if opts.APIToken != nil && opts.AdminToken != nil && opts.APIToken() == opts.AdminToken() {
		log.Warn("--api-token and --admin-token are the same: every caller is an administrator")
	}
	opts.TLS, err = f.watchTLS(ctx, log)
	return err
}

func (f *authFlags) watchTLS(ctx context.Context, log *slog.Logger) (func() *tls.Config, error) {
	switch {
	case f.TLSCert == "" && f.TLSKey == "" && f.TLSClientCA == nil:
		return nil, nil
	case f.TLSCert == "" || f.TLSKey == "":
		return nil, errors.New("TLS needs both --tls-cert and --tls-key")
	case f.TLSClientCA == nil:
		return reread(ctx, log, "--tls-cert, --tls-key", parseTLS, f.TLSCert, f.TLSKey)
	case *f.TLSClientCA == "":
		return nil, errors.New("--tls-client-ca is set but empty: name a file, or leave it out to need no certificate")
	}
	return reread(ctx, log, "--tls-cert, --tls-key, --tls-client-ca", parseTLS, f.TLSCert, f.TLSKey, *f.TLSClientCA)
}

// parseTLS takes a certificate, its key and optionally the client authorities.
func parseTLS(files [][]byte) (*tls.Config, error) {
	pair, err := tls.X509KeyPair(files[0], files[1])
	if err != nil {
		return nil, err
	}
	config := &tls.Config{Certificates: []tls.Certificate{pair}}
	if len(files) > 2 {
		config.ClientCAs, err = parseAuthorities(files[2:])
	}
	return config, err
}

func parseAuthorities(files [][]byte) (*x509.CertPool, error) {
	pool := x509.NewCertPool()
	if !pool.AppendCertsFromPEM(files[0]) {
		return nil, errors.New("the file of authorities holds no PEM certificate")
	}
	return pool, nil
}
