package db

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"log/slog"
	"net"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

func TestWhatPsqlTakesConnects(t *testing.T) {
	t.Parallel()
	cluster := testenv.SharedPostgres(t)
	url := cluster.URL("postgres", "postgres")
	for _, url := range []string{
		url + "&keepalives=1&keepalives_idle=30&keepalives_interval=5&keepalives_count=3&tcp_user_timeout=9000",
		url + "&keepalives=0&gssencmode=disable&gsslib=gssapi&gssdelegation=0&krbsrvname=postgres",
		url + "&gssencmode=prefer&ssl_min_protocol_version=TLSv1.3&ssl_max_protocol_version=tlsv1.3&sslcompression=0&sslcrl=",
		url + "&load_balance_hosts=random&client_encoding=auto&requiressl=0&oauth_client_id=x&target_session_attrs=prefer-standby",
		strings.Replace(url, "127.0.0.1", "localhost", 1) + "&hostaddr=127.0.0.1",
		fmt.Sprintf("postgres:///postgres?user=postgres&port=%d&hostaddr=127.0.0.1", cluster.Port),
		fmt.Sprintf("user=postgres port=%d hostaddr=127.0.0.1,127.0.0.1 keepalives_idle=30", cluster.Port),
	} {
		d := open(t, withParameter(url, "fallback_application_name", "spare"))
		var application string
		err := d.System(t.Context(), func(tx pgx.Tx) error { return tx.QueryRow(t.Context(), "SHOW application_name").Scan(&application) })
		if err != nil || application != "spare" {
			t.Errorf("%s: %q, %v", url, application, err)
		}
	}
}

func TestWhatCannotBeGivenStopsTheStart(t *testing.T) {
	url := strings.Replace(testenv.SharedPostgres(t).URL("postgres", "postgres"), "@", ":hush@", 1)
	refused := func(url, want string) {
		t.Helper()
		_, err := Open(t.Context(), url, slog.New(slog.DiscardHandler))
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hush") {
			t.Errorf("%s: got %v, want %q and no password", url, err, want)
		}
	}
	for _, parameter := range []string{
		"gssencmode=require", "gssencmode=typo", "sslcrl=a.crl", "sslcrldir=crls", "requirepeer=postgres", "requiressl=1",
		"channel_binding=require", "ssl_min_protocol_version=TLSv1.4", "ssl_max_protocol_version=TLSv1.1",
		"keepalives_idle=soon", "hostaddr=localhost", "hostaddr=127.0.0.1,127.0.0.1,x", "keepalive_idle=1",
	} {
		name, _, _ := strings.Cut(parameter, "=")
		refused(url+"&"+parameter, name)
	}
	refused(url+"&sslmode=verify-full&sslrootcert=absent.pem", "absent.pem")
	t.Setenv("PGGSSENCMODE", "require")
	refused(url, "PGGSSENCMODE")
}

func TestParametersTakeEffect(t *testing.T) {
	t.Parallel()
	config, err := parseURL("postgres://a,b/db?sslmode=prefer&requiressl=1&ssl_min_protocol_version=TLSv1.3&hostaddr=127.0.0.1,::1")
	if err != nil {
		t.Fatal(err)
	}
	var got []string
	for _, target := range targets(&config.ConnConfig.Config) {
		addresses, _ := config.ConnConfig.LookupFunc(t.Context(), target.Host)
		got = append(got, fmt.Sprint(target.TLSConfig.ServerName, addresses, tls.VersionName(target.TLSConfig.MinVersion)))
	}
	if want := "a[127.0.0.1]TLS 1.3, b[::1]TLS 1.3"; strings.Join(got, ", ") != want {
		t.Errorf("got %q, want %s", got, want)
	}

	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	option := func(parameter string, level, name int) (value int) {
		config, _ := parseURL("host=localhost " + parameter)
		conn, err := config.ConnConfig.DialFunc(t.Context(), "tcp", l.Addr().String())
		if err != nil {
			t.Fatal(err)
		}
		defer conn.Close()
		raw, _ := conn.(*net.TCPConn).SyscallConn()
		_ = raw.Control(func(fd uintptr) { value, _ = syscall.GetsockoptInt(int(fd), level, name) })
		return value
	}
	alive := func(parameter string) int { return option(parameter, syscall.SOL_SOCKET, syscall.SO_KEEPALIVE) }
	if on, off := alive("keepalives_idle=30"), alive("keepalives=0"); on == 0 || off != 0 {
		t.Errorf("SO_KEEPALIVE is %d, and %d when turned off", on, off)
	}
	const linuxUserTimeout = 0x12
	if got := option("tcp_user_timeout=9000", syscall.IPPROTO_TCP, linuxUserTimeout); runtime.GOOS == "linux" && got != 9000 {
		t.Errorf("TCP_USER_TIMEOUT is %d", got)
	}
}

func TestOnlyTheTLSVersionsThatWereAskedForAreOffered(t *testing.T) {
	t.Parallel()
	for parameter, want := range map[string][]uint16{
		"":                                 {tls.VersionTLS13, tls.VersionTLS12},
		"ssl_min_protocol_version=TLSv1.3": {tls.VersionTLS13},
		"ssl_max_protocol_version=TLSv1.2": {tls.VersionTLS12},
	} {
		config, err := parseURL("host=127.0.0.1 sslmode=require " + parameter)
		if err != nil {
			t.Fatal(err)
		}
		client, server := net.Pipe()
		config.ConnConfig.DialFunc = func(context.Context, string, string) (net.Conn, error) { return client, nil }
		go func() { _, _ = pgx.ConnectConfig(t.Context(), config.ConnConfig) }()

		const sslRequestSize = 8
		_, _ = io.CopyN(io.Discard, server, sslRequestSize)
		_, _ = io.WriteString(server, "S")
		var offered []uint16
		_ = tls.Server(server, &tls.Config{GetConfigForClient: func(hello *tls.ClientHelloInfo) (*tls.Config, error) {
			offered = hello.SupportedVersions
			return nil, server.Close()
		}}).Handshake()
		if !slices.Equal(offered, want) {
			t.Errorf("%q offers %x, want %x", parameter, offered, want)
		}
	}
}
