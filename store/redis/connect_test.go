package redis_test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"math/big"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
	"github.com/quotaweir/quotaweir/store"
	"github.com/quotaweir/quotaweir/store/redis"
)

func TestURLs(t *testing.T) {
	for url, want := range map[string]string{
		"redis://cache":                         `mode=0 tls=false tcp[cache:6379] master="" db=0 "":""`,
		"rediss://u:p%2F%3F@w@[::1]/2":          `mode=0 tls=true tcp[[::1]:6379] master="" db=2 "u":"p/?@w"`,
		"redis://:p:w@cache:1/?db=3":            `mode=0 tls=false tcp[cache:1] master="" db=3 "":"p:w"`,
		"unix://u:p@/run/r.sock?db=1":           `mode=0 tls=false unix[/run/r.sock] master="" db=1 "u":"p"`,
		"redis+sentinel://a,b:1/main/4":         `mode=1 tls=false tcp[a:26379 b:1] master="main" db=4 "":""`,
		"rediss+cluster://u:p@a:1,[::1]:2,c:3/": `mode=2 tls=true tcp[a:1 [::1]:2 c:3] master="" db=0 "u":"p"`,
	} {
		if got, err := redis.DescribeURL(url); err != nil || got != want {
			t.Errorf("%s means\n%s, %v; want\n%s", url, got, err, want)
		}
	}
}

func TestBadOptionsNameTheCauseAndNoPassword(t *testing.T) {
	for url, cause := range map[string]string{
		"":                                                "must start with",
		":hunter2@127.0.0.1":                              "must start with",
		"redis://":                                        "host number 1",
		"redis://u:hunter2":                               "host number 1",
		"redis://u:hunter2/x@127.0.0.1":                   "%2F",
		"redis://u:x?hunter2@127.0.0.1":                   "%3F",
		"redis://u:hunter2%zz@127.0.0.1":                  "bad % escape",
		"redis://u:hunter2@127.0.0.1:99999":               "host number 1",
		"redis://u:hunter2@127.0.0.1/x":                   "database",
		"redis://127.0.0.1:1,127.0.0.1:2":                 "redis+cluster://",
		"redis://127.0.0.1?hunter2":                       "not one of db, prefix",
		"redis://127.0.0.1?prefix={a}":                    "prefix",
		"redis://127.0.0.1?ca_file=ca.pem":                "rediss",
		"rediss://u:hunter2@127.0.0.1?ca_file=none.pem":   "ca_file",
		"rediss://127.0.0.1?ca_file=connect_test.go":      "no PEM certificate",
		"rediss://u:hunter2@127.0.0.1?cert_file=none.pem": "key_file",
		"redis+cluster://127.0.0.1/1":                     "only database 0",
		"redis+sentinel://u:hunter2@127.0.0.1":            "master's name",
		"unix://r.sock":                                   "absolute",
	} {
		_, err := redis.Open(redis.Options{URL: url})
		if err == nil || !strings.Contains(err.Error(), cause) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%q: error %v, want one with %q and no password", url, err, cause)
		}
	}
}

// useEverything runs each script and command that a store has.
func useEverything(t *testing.T, s *redis.Store) {
	t.Helper()
	op := opOf(loadCharge(0), loadCharge(1))
	op.Once = &store.Record{Key: keyOf("once"), TTL: time.Hour}
	apply(t, s, op)
	apply(t, s, opOf(loadCharge(0)))
	for _, value := range []string{"x", ""} {
		entries := make([]store.Entry, 4100)
		for i := range entries {
			entries[i] = store.Entry{Key: fmt.Sprint(i), Value: []byte(value)}
		}
		must(t, s.Publish(t.Context(), "table", entries...))
	}
	page, err := s.Changes(t.Context(), "table", "")
	must(t, err)
	_, err = s.Changes(t.Context(), "table", page.Cursor)
	must(t, err)
	must(t, s.Delete(t.Context(), loadCharge(1).Key))
	found := 0
	for _, err := range s.Scan(t.Context(), window("load"), time.Now()) {
		must(t, err)
		found++
	}
	if rows := drain(t, s); found != 1 || rows["load0"].Within != 2*one {
		t.Fatalf("scan found %d counters and the backlog has %v", found, rows)
	}
}

func TestACLUserOfTheManual(t *testing.T) {
	t.Parallel()
	manual := regexp.MustCompile(`(?s)ACL SETUSER .*?\n\n`).FindString(strings.ReplaceAll(testenv.Read(t, "docs/redis.md"), "```", ""))
	var command []any
	for word := range strings.FieldsSeq(strings.NewReplacer(`'`, "", `\`, "", "PASSWORD", "hunter2").Replace(manual)) {
		command = append(command, word)
	}
	single, cluster := testenv.StartRedis(t), testenv.StartRedisCluster(t, 2)
	for _, r := range append(cluster.Primaries, single) {
		r.Do(command...)
	}
	for _, url := range []string{single.URL() + "/3", cluster.URL()} {
		useEverything(t, open(t, redis.Options{URL: strings.Replace(url, "://", "://quotaweir:hunter2@", 1)}))
	}
	for _, r := range append(cluster.Primaries, single) {
		if refused := r.Do("acl", "log"); refused != "[]" {
			t.Errorf("the user was refused something: %s", refused)
		}
	}
}

func TestPasswordIsReadAgainAndNeverShown(t *testing.T) {
	t.Parallel()
	r, log := testenv.StartRedis(t, "--requirepass", "right"), new(logBook)
	var password atomic.Value
	password.Store("hunter2")
	s := open(t, redis.Options{URL: r.URL(), Logger: log.logger(), Password: func() string { return password.Load().(string) }})
	_, err := s.Apply(t.Context(), opOf(window("w")))
	said := fmt.Sprint(err, log, s.Stats())
	if errors.Is(err, store.ErrUncertain) || !strings.Contains(said, "WRONGPASS") || strings.Contains(said, "hunter2") {
		t.Fatalf("want a certain WRONGPASS and no password in: %s", said)
	}
	password.Store("right")
	startLoad(t, s).verify(false)

	// A server that knows neither command quotes their arguments back.
	r, log = testenv.StartRedis(t, "--rename-command", "hello", "", "--rename-command", "auth", ""), new(logBook)
	s = open(t, redis.Options{URL: "redis://:hunter2@" + r.Addr, Logger: log.logger()})
	if said := fmt.Sprint(log, s.Stats()); !strings.Contains(said, "unknown command") || strings.Contains(said, "hunter2") {
		t.Fatalf("want the cause and no password in: %s", said)
	}
}

func TestUnixSocket(t *testing.T) {
	t.Parallel()
	socket := filepath.Join(t.TempDir(), "s")
	testenv.StartRedis(t, "--unixsocket", socket)
	s := open(t, redis.Options{URL: "unix://" + socket})
	apply(t, s, opOf(window("w")))
	wantUsed(t, s, window("w"), one)
}

// selfSigned writes a certificate for redis.test that is its own authority.
func selfSigned(t *testing.T) (certFile, keyFile string, config *tls.Config) {
	t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	must(t, err)
	template := &x509.Certificate{
		SerialNumber: big.NewInt(1), DNSNames: []string{"redis.test"}, IsCA: true, BasicConstraintsValid: true,
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(time.Hour),
	}
	template.Subject.CommonName = "redis.test"
	certDER, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	must(t, err)
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	must(t, err)
	certFile, keyFile = filepath.Join(t.TempDir(), "cert.pem"), filepath.Join(t.TempDir(), "key.pem")
	must(t, os.WriteFile(certFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certDER}), 0o600))
	must(t, os.WriteFile(keyFile, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER}), 0o600))
	pair, err := tls.LoadX509KeyPair(certFile, keyFile)
	must(t, err)
	config = &tls.Config{ServerName: "redis.test", RootCAs: x509.NewCertPool(), Certificates: []tls.Certificate{pair}}
	config.RootCAs.AddCert(pair.Leaf)
	return certFile, keyFile, config
}

func TestTLS(t *testing.T) {
	t.Parallel()
	cert, key, config := selfSigned(t)
	files := []string{"--tls-cert-file", cert, "--tls-key-file", key, "--tls-ca-cert-file", cert}
	query := "?server_name=redis.test&ca_file=" + cert + "&cert_file=" + cert + "&key_file=" + key

	r := testenv.StartRedisTLS(t, config, files...)
	node := testenv.StartRedisTLS(t, config, append(files, "--cluster-enabled", "yes", "--tls-cluster", "yes", "--cluster-port", fmt.Sprint(testenv.FreePort(t)))...)
	node.Do("cluster", "addslotsrange", 0, 16383)
	sentinel := testenv.StartRedisTLS(t, config, append(files, "--tls-replication", "yes", "--sentinel")...)
	sentinel.Do("sentinel", "monitor", "main", "127.0.0.1", r.Port, 1)
	sentinel.Do("acl", "setuser", "watcher", "on", ">secret", "+sentinel|get-master-addr-by-name")
	sentinel.Do("acl", "setuser", "default", "off")
	testenv.Eventually(t, "the cluster to form", func() bool { return strings.Contains(node.Do("cluster", "info"), "cluster_state:ok") })

	for _, o := range []redis.Options{
		{URL: "rediss://" + r.Addr + query},
		{URL: "redis://" + r.Addr, TLS: config},
		{URL: "rediss+cluster://" + node.Addr + query},
		{URL: "rediss+sentinel://" + sentinel.Addr + "/main" + query + "&sentinel_username=watcher&sentinel_password=secret"},
	} {
		o.Prefix = freshPrefix()
		startLoad(t, open(t, o)).verify(false)
	}
	for url, cause := range map[string]string{
		"rediss://" + r.Addr + "?server_name=redis.test":                                                                "unknown authority",
		"rediss://" + r.Addr + "?ca_file=" + cert:                                                                       "127.0.0.1 because",
		"rediss://" + r.Addr + "?server_name=redis.test&ca_file=" + cert:                                                "redis at " + r.Addr,
		"rediss+sentinel://" + sentinel.Addr + "/main" + query:                                                          "NOAUTH",
		"rediss+sentinel://" + sentinel.Addr + "/other" + query + "&sentinel_username=watcher&sentinel_password=secret": `no master named "other"`,
	} {
		_, err := open(t, redis.Options{URL: url}).Apply(t.Context(), opOf(window("w")))
		if err == nil || errors.Is(err, store.ErrUncertain) || !strings.Contains(err.Error(), cause) {
			t.Errorf("%s: error %v, want a certain one with %q", url, err, cause)
		}
	}
}
