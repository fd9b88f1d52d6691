package main

import (
	"context"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"runtime"
	"runtime/metrics"
	"strings"
	"sync"
	"testing"

	"github.com/tidwall/gjson"

	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

const shopPolicy = `
domain: shop
limits:
  - {name: daily, key: [user], quota: 10, per: day}
  - {name: uploads, match: {path: /upload}, quota: 2, per: day}
`

// serving is `quotaweir serve` in this process, on free ports.
type serving struct {
	t          *testing.T
	grpc, http string

	mu  sync.Mutex
	log strings.Builder
}

func (s *serving) Write(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.log.Write(p)
}

// logged waits for the nth line of the log whose message starts so.
func (s *serving) logged(message string, n int) (line gjson.Result) {
	s.t.Helper()
	testenv.Eventually(s.t, "the log to say "+message, func() bool {
		s.mu.Lock()
		defer s.mu.Unlock()
		lines := gjson.Get(s.log.String(), `..#(msg%"`+message+`*")#`).Array()
		if len(lines) >= n {
			line = lines[n-1]
		}
		return line.Exists() || s.t.Failed()
	})
	return line
}

func startServing(t *testing.T, args ...string) *serving {
	t.Helper()
	s := &serving{t: t}
	args = append([]string{"serve", "--grpc=127.0.0.1:0", "--http=127.0.0.1:0", "--drain=0"}, args...)
	ctx, signal := context.WithCancel(context.Background())
	var server sync.WaitGroup
	server.Go(func() {
		if code := run(ctx, args, streams{io.Discard, s}); code != 0 {
			t.Errorf("serve exited with %d:\n%s", code, s.log.String())
		}
	})
	t.Cleanup(func() {
		signal()
		server.Wait()
	})
	line := s.logged("serving", 1)
	if line.Get("pprof").Exists() {
		line = s.logged("serving", 2)
	}
	if s.grpc, s.http = line.Get("grpc").Str, line.Get("http").Str; s.grpc == "" {
		t.FailNow()
	}
	return s
}

func shopFile(t *testing.T) string { return "--policy=" + testenv.Write(t, "shop.yaml", shopPolicy) }

// command runs quotaweir, and checks its exit code and that its output has each
// text, with runs of spaces as one.
func command(t *testing.T, code int, args []string, texts ...string) {
	t.Helper()
	var out strings.Builder
	ctx, signal := context.WithCancel(t.Context())
	if args[0] == "serve" {
		signal() // should it start, it stops at once
	}
	defer signal()
	if got := run(ctx, args, streams{&out, &out}); got != code {
		t.Errorf("%q exited with %d, want %d:\n%s", args, got, code, out.String())
	}
	for _, text := range texts {
		if !strings.Contains(strings.Join(strings.Fields(out.String()), " "), text) {
			t.Errorf("%q did not say %q:\n%s", args, text, out.String())
		}
	}
}

// ask runs a command, given as words, against this server.
func (s *serving) ask(code int, words string, texts ...string) {
	s.t.Helper()
	command(s.t, code, append(strings.Fields(words), "--server="+s.grpc), texts...)
}

func fetch(t *testing.T, client *http.Client, url string) (status int, body string, err error) {
	t.Helper()
	response, err := client.Get(url)
	if err != nil {
		return 0, "", err
	}
	defer response.Body.Close()
	data, err := io.ReadAll(response.Body)
	return response.StatusCode, string(data), err
}

// replace swaps a file's content in one step.
func replace(t *testing.T, path, text string) {
	t.Helper()
	if err := os.Rename(testenv.Write(t, "new", text), path); err != nil {
		t.Fatal(err)
	}
}

func TestServeRefusesBadSettings(t *testing.T) {
	empty, lines := testenv.Write(t, "empty", " \n"), testenv.Write(t, "lines", "a\nb\n")
	private := testenv.Write(t, "p.yaml", "{domain: p, hosts: [p], private: [ip], limits: [{name: l, key: [ip], quota: 1, per: day}]}")
	for flags, cause := range map[string]string{
		"--policy=" + testenv.Write(t, "bad.yaml", "domain: x\nlimts: []\n"): "bad.yaml:2:1:",
		"--policy=" + private + " --redis=unix://" + empty:                   "needs --key-salt",

		"--max-held=0":                            "--max-held is 0",
		"--max-in-flight=-1":                      "--max-in-flight is -1",
		"--drain=-1s":                             "--drain",
		"--store-timeout=0":                       "--store-timeout",
		"--store-timeout=5":                       "--store-timeout",
		"--log-level=loud":                        "--log-level",
		"--http=":                                 "need an address",
		"--grpc=8081":                             "the gRPC port",
		"--grpc=unix://":                          "needs a path",
		"--pprof=:0":                              "must be on loopback",
		"--redis=memcached://127.0.0.1":           "--redis",
		"--redis-password=x":                      "--redis is not",
		"--api-token=":                            "set but empty",
		"--api-token-file=":                       "set but empty",
		"--api-token-file=" + empty:               "the file is empty",
		"--admin-token-file=" + lines:             "more than one line",
		"--key-salt-file=" + empty + ".gone":      "no such file",
		"--api-token=a --api-token-file=" + lines: "both set",
		"--tls-client-ca=" + lines:                "both --tls-cert and --tls-key",

		"--tls-cert=" + lines + " --tls-key=" + lines:                       "PEM",
		"--tls-cert=" + lines + " --tls-key=" + lines + " --tls-client-ca=": "set but empty",
	} {
		args := []string{"serve", shopFile(t), "--grpc=127.0.0.1:0", "--http=127.0.0.1:0", "--drain=0"}
		command(t, 1, append(args, strings.Fields(flags)...), cause)
	}
	command(t, 1, []string{"serve"}, "--policy")
}

func TestFlagsComeFromTheEnvironment(t *testing.T) {
	t.Setenv("QUOTAWEIR_POLICY", testenv.Write(t, "shop.yaml", shopPolicy))
	t.Setenv("QUOTAWEIR_API_TOKEN_FILE", testenv.Write(t, "token", "\uFEFFs3cret\r\n"))
	t.Setenv("QUOTAWEIR_MEMORY_MAX_COUNTERS", "1")
	s := startServing(t)
	s.ask(0, "check user=ann --charge", "allow")
	s.ask(0, "check user=bob --charge", "degraded")
	s.ask(0, "check user=ann --api-token-file= --api-token=s3cret", "allow")
	s.ask(1, "check user=ann --api-token-file=", "set --api-token")
	command(t, 0, []string{"serve", "--help"}, "$QUOTAWEIR_TLS_CLIENT_CA")
	command(t, 0, []string{"--version"}, "quotaweir ", runtime.Version())
}

func TestCheckCommand(t *testing.T) {
	testenv.AwayFromTheHour(t)
	s := startServing(t, shopFile(t))
	s.ask(0, "check user=a,b=c --cost=4 --explain", "allow (dry run", "daily cost 4 4 10 6", "daily yes it matches, with the key user=a,b=c", "uploads no", "path")
	s.ask(0, "check user=a,b=c --cost=9 --charge", "daily cost 9 9 10 1")
	s.ask(2, "check user=a,b=c --usage=cost=2", "deny, limit daily, over_limit, retry after")
	s.ask(0, "check path=/ --json", `"DECISION_ALLOW"`)
	s.ask(0, "check path=/", "no limit applies")
	s.ask(1, "check user", `"user" is not name=value`)
	s.ask(1, "check user=a user=b", "given twice")
	s.ask(1, "check user=a --cost=NaN", "NaN")
	s.ask(1, "check user=a --domain=x", `unknown domain "x"`)
	command(t, 1, []string{"check", "user=a", "--server=unix://" + filepath.Join(t.TempDir(), "none")}, "cannot reach")
}

func TestAdminCommands(t *testing.T) {
	testenv.AwayFromTheHour(t)
	s := startServing(t, shopFile(t), "--admin-token=root")
	s.ask(1, "admin list", "set --admin-token")
	s.ask(1, "admin set user=ann --limit=1 --admin-token=wrong", "missing or wrong")
	t.Setenv("QUOTAWEIR_ADMIN_TOKEN", "root")
	s.ask(0, "admin list", "no custom sizes")
	s.ask(0, "admin set user=ann --limit=20", "shop daily user=ann 20")
	s.ask(0, "admin list --name=daily", "shop daily user=ann 20")
	s.ask(0, "check user=ann --cost=15 --charge")
	s.ask(0, "check user=\x1b[2J --charge")
	s.ask(0, "admin busiest --name=daily", "user=ann 15 20", `user="\x1b[2J" 1 10`)
	s.ask(0, "admin overview", "memory: healthy", "shop 2 2 0 0 0")
	s.ask(0, "admin reset user=ann", "reset")
	s.ask(0, "admin clear user=ann", "cleared")
	s.ask(0, "check user=ann", "daily cost 1 1 10 9")
}

func TestReloadKeepsUsageAndTheLastGoodPolicy(t *testing.T) {
	testenv.AwayFromTheHour(t)
	path := testenv.Write(t, "shop.yaml", shopPolicy)
	s := startServing(t, "--policy="+path, "--admin-token=root")
	s.ask(0, "check user=ann --cost=10 --charge")

	replace(t, path, strings.Replace(shopPolicy, "quota: 10", "qouta: 30", 1))
	s.logged("refused a changed policy", 1)
	s.ask(2, "check user=ann", "daily cost 1 10 10 0")
	s.ask(0, "admin overview --admin-token=root", "reload failed", "qouta")

	replace(t, path, strings.Replace(shopPolicy, "quota: 10", "quota: 30", 1))
	s.logged("reloaded the policy", 1)
	s.ask(0, "check user=ann", "daily cost 1 11 30 19")
	_, page, _ := fetch(t, http.DefaultClient, "http://"+s.http+"/metrics")
	for _, line := range []string{`reloads_total{result="failure"} 1`, `reloads_total{result="success"} 1`, "last_reload_successful 1"} {
		if !strings.Contains(page, "\nquotaweir_policy_"+line) {
			t.Errorf("/metrics lacks %s", line)
		}
	}
}

func TestProbeAndProfiles(t *testing.T) {
	socket := "unix://" + filepath.Join(t.TempDir(), "h")
	command(t, 1, []string{"probe", "--http=" + socket}, "no such file")
	s := startServing(t, shopFile(t), "--http="+socket, "--pprof=127.0.0.1:0")
	command(t, 0, []string{"probe", "--http=" + socket})
	command(t, 0, []string{"probe", "--live", "--http=" + socket})

	profiles := s.logged("serving profiles", 1).Get("pprof").Str
	command(t, 1, []string{"probe", "--http=" + profiles}, "404")
	for name, want := range map[string]int{"goroutine": http.StatusOK, "cmdline": http.StatusNotFound} {
		if status, _, err := fetch(t, http.DefaultClient, "http://"+profiles+"/debug/pprof/"+name); status != want {
			t.Errorf("%s: %d, %v", name, status, err)
		}
	}
}

func TestGCFollowsTheHeap(t *testing.T) {
	t.Setenv("GOGC", "")
	tuneGC()
	percent := func() uint64 {
		runtime.GC()
		sample := []metrics.Sample{{Name: "/gc/gogc:percent"}}
		metrics.Read(sample)
		return sample[0].Value.Uint64()
	}
	ballast := make([]byte, gcHeadroom)
	testenv.Eventually(t, "Go's default for a large heap", func() bool { return percent() == 100 })
	runtime.KeepAlive(ballast)
	testenv.Eventually(t, "more for a small one", func() bool { return percent() > 100 })
}
