package redis_test

import (
	"errors"
	"os"
	"strings"
	"testing"

	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
	"github.com/quotaweir/quotaweir/store"
	"github.com/quotaweir/quotaweir/store/redis"
)

func TestWrongSettingsAreNamed(t *testing.T) {
	t.Parallel()
	namesWrongSettings(t, func(t *testing.T, args ...string) *testenv.Redis { return testenv.StartRedis(t, args...) })
}

func namesWrongSettings(t *testing.T, start func(*testing.T, ...string) *testenv.Redis) {
	r, locked := start(t), start(t, "--requirepass", "right")
	noScripts := start(t, "--rename-command", "eval", "", "--rename-command", "evalsha", "")
	user := func(name string, rights ...any) string {
		r.Do(append([]any{"acl", "setuser", name, "on", ">secret"}, rights...)...)
		return "redis://" + name + ":secret@" + r.Addr
	}
	for url, cause := range map[string]string{
		"redis://:wrong@" + locked.Addr:          "WRONGPASS",
		"redis+cluster://:wrong@" + locked.Addr:  "WRONGPASS",
		locked.URL():                             "NOAUTH",
		noScripts.URL():                          "unknown command",
		r.URL() + "/99":                          "out of range",
		"redis+cluster://" + r.Addr:              "cluster support disabled",
		user("a", "~*", "+@all", "-@scripting"):  "NOPERM",
		user("b", "~other:*", "+@all"):           "NOPERM",
		user("c", "~*", "+@all", "-setrange"):    "(SETRANGE)",
		user("d", "~*", "+@all", "-@sortedset"):  "(ZCARD)",
		user("e", "~*", "+@read", "+@scripting"): "(DEL)",
	} {
		wantMisconfigured(t, open(t, redis.Options{URL: url}), cause)
	}

	// A password that Redis does not ask for, and a user without INFO, are no faults.
	for _, url := range []string{"redis://:unasked@" + r.Addr, user("f", "~*", "+@all", "-info")} {
		apply(t, open(t, redis.Options{URL: url}), opOf(window("w")))
	}
}

func TestAnOutageIsNoWrongSetting(t *testing.T) {
	t.Parallel()
	r := testenv.StartRedis(t)
	wantOutage := func(s *redis.Store) {
		t.Helper()
		testenv.Eventually(t, "the breaker to open", func() bool {
			_, err := s.Apply(t.Context(), opOf(window("w")))
			if errors.Is(err, store.ErrMisconfigured) {
				t.Fatal(err)
			}
			return s.Stats().BreakerOpen
		})
	}
	r.Do("acl", "setuser", "ann", "on", ">old", "~*", "+@all")
	url := "redis://ann:old@" + r.Addr
	running := open(t, redis.Options{URL: url})
	r.Do("acl", "setuser", "ann", "resetpass", ">new")
	r.Do("client", "kill", "user", "ann")
	wantOutage(running)
	testenv.Eventually(t, "a probe to be refused", func() bool { return strings.Contains(running.Stats().LastError, "WRONGPASS") })

	r.Stop()
	starting := open(t, redis.Options{URL: url})
	wantOutage(starting)
	r.Start() // with no such user
	wantMisconfigured(t, starting, "WRONGPASS")
	wantOutage(running)

	r.Do("acl", "setuser", "ann", "on", ">old", "~*", "+@all")
	testenv.Eventually(t, "the fault to go", func() bool { return starting.Misconfigured() == nil })
	apply(t, starting, opOf(window("w")))
}

func TestTLSAtOneEndOnly(t *testing.T) {
	t.Parallel()
	cert, key, config := selfSigned(t)
	secure := testenv.StartRedisTLS(t, config, "--tls-cert-file", cert, "--tls-key-file", key, "--tls-ca-cert-file", cert)
	for url, cause := range map[string]string{
		secure.URL():                                                          "write rediss",
		"rediss://" + testenv.StartRedis(t).Addr:                              "does not speak TLS",
		"rediss://" + secure.Addr + "?server_name=redis.test":                 "unknown authority",
		"rediss://" + secure.Addr + "?server_name=redis.test&ca_file=" + cert: "certificate required",
	} {
		wantMisconfigured(t, open(t, redis.Options{URL: url}), cause)
	}
}

func TestTLSConnectionsAreReplacedWithoutALoss(t *testing.T) {
	t.Parallel()
	cert, key, config := selfSigned(t)
	r := testenv.StartRedisTLS(t, config, "--tls-cert-file", cert, "--tls-key-file", key, "--tls-auth-clients", "no")
	trust := func(file, cert string) {
		pem, err := os.ReadFile(cert)
		must(t, err)
		must(t, os.WriteFile(file, pem, 0o600))
	}
	ca := testenv.Write(t, "ca.pem", "")
	trust(ca, cert)
	s := open(t, redis.Options{URL: "rediss://" + r.Addr + "?server_name=redis.test&ca_file=" + ca})
	closeAndDecide := func() {
		t.Helper()
		r.Do("client", "kill", "type", "normal") // as Redis does to idle ones
		apply(t, s, opOf(window("w")))
	}
	closeAndDecide()

	must(t, os.WriteFile(ca, nil, 0o600)) // halfway through being replaced
	closeAndDecide()

	cert, key, _ = selfSigned(t)
	r.Do("config", "set", "tls-cert-file", cert, "tls-key-file", key)
	trust(ca, cert)
	closeAndDecide()
	wantUsed(t, s, window("w"), 3*one)
}
