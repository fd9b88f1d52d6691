package db

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
)

// clientOnly has the parameters of libpq that pgx does not know, each with its variable.
// pgx would send them to the server, which refuses them. Those that nothing below
// reads change nothing for a client that has no Kerberos or OAuth, and needs the one primary.
var clientOnly = map[string]string{
	"hostaddr": "PGHOSTADDR", "load_balance_hosts": "", "fallback_application_name": "", "authtype": "", "tty": "",
	"keepalives": "", "keepalives_idle": "", "keepalives_interval": "", "keepalives_count": "", "tcp_user_timeout": "",
	"ssl_min_protocol_version": "PGSSLMINPROTOCOLVERSION", "ssl_max_protocol_version": "PGSSLMAXPROTOCOLVERSION",
	"sslcrl": "PGSSLCRL", "sslcrldir": "PGSSLCRLDIR", "sslcompression": "", "sslkeylogfile": "", "requiressl": "",
	"gssencmode": "PGGSSENCMODE", "gsslib": "", "gssdelegation": "", "requirepeer": "PGREQUIREPEER",
	"oauth_issuer": "", "oauth_client_id": "", "oauth_client_secret": "", "oauth_scope": "",
	"scram_client_key": "", "scram_server_key": "",
}

var tlsVersions = map[string]uint16{
	"tlsv1": tls.VersionTLS10, "tlsv1.1": tls.VersionTLS11, "tlsv1.2": tls.VersionTLS12, "tlsv1.3": tls.VersionTLS13,
}

// parameters are the values of clientOnly.
type parameters map[string]string

// parseURL reads a connection string as psql does. Its errors hold no password.
func parseURL(url string) (*pgxpool.Config, error) {
	config, p, err := splitURL(url)
	if err != nil {
		return nil, err
	}
	// With hostaddr and no host, pgx may have chosen a socket's folder.
	if p["hostaddr"] != "" && strings.HasPrefix(config.ConnConfig.Host, "/") {
		if config, p, err = splitURL(withParameter(url, "host", p["hostaddr"])); err != nil {
			return nil, err
		}
	}
	c := &config.ConnConfig.Config
	if err := cmp.Or(p.checkProtection(c), p.setTLSVersions(c), p.setKeepalives(c), p.setAddresses(c)); err != nil {
		return nil, fmt.Errorf("the PostgreSQL URL: %w", err)
	}
	if name := cmp.Or(c.RuntimeParams["application_name"], p["fallback_application_name"]); name != "" {
		c.RuntimeParams["application_name"] = name
	}
	if c.RuntimeParams["client_encoding"] == "auto" {
		c.RuntimeParams["client_encoding"] = "UTF8"
	}
	return config, nil
}

func splitURL(url string) (*pgxpool.Config, parameters, error) {
	config, err := pgxpool.ParseConfig(url)
	if unread, ok := errors.AsType[*fs.PathError](err); ok {
		return nil, nil, fmt.Errorf("the PostgreSQL URL names a file that cannot be read: %w", unread)
	}
	if err != nil {
		// pgx hides the password only where it can tell which part that is.
		return nil, nil, errors.New("the PostgreSQL URL is not valid: " +
			"write postgres://USER:PASSWORD@HOST:5432/DATABASE, percent-escaping the password")
	}
	p := parameters{}
	for name, variable := range clientOnly {
		value, given := config.ConnConfig.RuntimeParams[name]
		if !given {
			value = os.Getenv(variable)
		}
		p[name] = value
		delete(config.ConnConfig.RuntimeParams, name)
	}
	return config, p, nil
}

func withParameter(url, name, value string) string {
	separator := " "
	if strings.HasPrefix(url, "postgres://") || strings.HasPrefix(url, "postgresql://") {
		if separator = "?"; strings.Contains(url, "?") {
			url, separator = strings.TrimSuffix(url, "&"), "&"
		}
	}
	return url + separator + name + "=" + value
}

// targets lists what pgx tries in turn: each host, with TLS or without or both.
func targets(c *pgconn.Config) []*pgconn.FallbackConfig {
	return append([]*pgconn.FallbackConfig{{Host: c.Host, Port: c.Port, TLSConfig: c.TLSConfig}}, c.Fallbacks...)
}

func hostsOf(c *pgconn.Config) (hosts []string) {
	sameServer := func(a, b *pgconn.FallbackConfig) bool { return a.Host == b.Host && a.Port == b.Port }
	for _, t := range slices.CompactFunc(targets(c), sameServer) {
		hosts = append(hosts, t.Host)
	}
	return hosts
}

// checkProtection refuses to connect with less than was asked for.
func (p parameters) checkProtection(c *pgconn.Config) error {
	for _, name := range []string{"sslcrl", "sslcrldir", "requirepeer"} {
		if p[name] != "" {
			return fmt.Errorf("%s (or %s) asks for a check that quotaweir cannot make", name, clientOnly[name])
		}
	}
	if mode := p["gssencmode"]; mode != "" && mode != "disable" && mode != "prefer" {
		return fmt.Errorf("gssencmode (or PGGSSENCMODE) is %q, but quotaweir has no GSSAPI encryption: use sslmode=verify-full", mode)
	}
	if strings.HasPrefix(p["requiressl"], "1") || c.ChannelBinding == "require" {
		secure := slices.DeleteFunc(targets(c), func(t *pgconn.FallbackConfig) bool { return t.TLSConfig == nil })
		if len(secure) == 0 {
			return errors.New("requiressl=1 and channel_binding=require need TLS, which sslmode or the host rules out")
		}
		c.Host, c.Port, c.TLSConfig, c.Fallbacks = secure[0].Host, secure[0].Port, secure[0].TLSConfig, secure[1:]
	}
	return nil
}

func (p parameters) setTLSVersions(c *pgconn.Config) error {
	versions := [2]uint16{tls.VersionTLS12, tls.VersionTLS13}
	for i, name := range []string{"ssl_min_protocol_version", "ssl_max_protocol_version"} {
		if p[name] == "" {
			continue
		}
		if versions[i] = tlsVersions[strings.ToLower(p[name])]; versions[i] == 0 {
			return fmt.Errorf("%s is %q: write TLSv1.2 or TLSv1.3", name, p[name])
		}
	}
	if versions[0] > versions[1] {
		return errors.New("ssl_max_protocol_version is below ssl_min_protocol_version, which defaults to TLSv1.2")
	}
	for _, t := range targets(c) {
		if t.TLSConfig != nil {
			t.TLSConfig.MinVersion, t.TLSConfig.MaxVersion = versions[0], versions[1]
		}
	}
	return nil
}

func (p parameters) setKeepalives(c *pgconn.Config) (err error) {
	number := func(name, absent string) int {
		n, failed := strconv.ParseInt(strings.TrimSpace(cmp.Or(p[name], absent)), 10, 32)
		if failed != nil {
			err = fmt.Errorf("%s is %q, and must be a whole number", name, p[name])
		}
		return int(n)
	}
	// KeepAlive counts only when the config is not enabled, and then turns the probes off.
	dialer := &net.Dialer{KeepAlive: -1, KeepAliveConfig: net.KeepAliveConfig{
		Enable:   number("keepalives", "1") != 0,
		Idle:     time.Duration(number("keepalives_idle", "0")) * time.Second,
		Interval: time.Duration(number("keepalives_interval", "0")) * time.Second,
		Count:    number("keepalives_count", "0"),
	}}
	if ms := number("tcp_user_timeout", "0"); ms > 0 {
		dialer.Control = userTimeout(ms)
	}
	c.DialFunc = dialer.DialContext
	return err
}

// setAddresses has hostaddr stand in for the DNS. The certificate must still name the host.
func (p parameters) setAddresses(c *pgconn.Config) error {
	if p["hostaddr"] == "" {
		return nil
	}
	hosts, addresses := hostsOf(c), strings.Split(p["hostaddr"], ",")
	if len(hosts) == 1 {
		hosts = slices.Repeat(hosts, len(addresses))
	}
	if len(hosts) != len(addresses) {
		return fmt.Errorf("hostaddr has %d addresses for %d hosts", len(addresses), len(hosts))
	}
	known := map[string][]string{}
	for i, address := range addresses {
		if address == "" {
			continue
		}
		if _, err := netip.ParseAddr(address); err != nil {
			return fmt.Errorf("hostaddr has %q, which is not an IP address", address)
		}
		known[hosts[i]] = append(known[hosts[i]], address)
	}
	lookUp := c.LookupFunc
	c.LookupFunc = func(ctx context.Context, host string) ([]string, error) {
		if known[host] != nil {
			return known[host], nil
		}
		return lookUp(ctx, host)
	}
	return nil
}
