// Package e2e drives the quotaweir binary and the shipped examples through real
// Envoy, Redis and PostgreSQL.
package e2e

import (
	"context"
	"encoding/json"
	"io"
	"maps"
	"net"
	"net/http"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/internal/testbed/launch"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

// rigSetup names the parts of a [rig].
type rigSetup struct {
	envoy   string // the version; by default 1.40
	config  string // a file of examples/
	policy  string // a path
	flags   []string
	backend http.HandlerFunc // by default the echo
	ports   map[int]int      // of further backends
	admin   bool
}

// rig is Envoy in front of a backend, with quotaweir and Redis beside it.
type rig struct {
	t         testing.TB
	redis     *testenv.Redis
	quotaweir *testenv.Quotaweir
	envoy     *testenv.Envoy
	client    *http.Client
}

// rigClientIP is an address that nothing but the client has.
const rigClientIP = "127.0.0.77"

func startRig(t testing.TB, s rigSetup) *rig {
	t.Helper()
	if s.envoy == "" {
		s.envoy = testenv.Envoy140
	}
	r := &rig{t: t, redis: testenv.StartRedis(t, "--rdbcompression", "no")}
	r.quotaweir = testenv.StartQuotaweir(t, append([]string{"--policy", s.policy, "--redis", r.redis.URL(), "--key-salt", "a salt for tests"}, s.flags...)...)

	// The one change to a shipped config: a busy machine must not make a check
	// fail open. It is also the change that delay_by: hold asks for.
	config := strings.ReplaceAll(testenv.Read(t, "examples/"+s.config), "timeout: 1s", "timeout: 65s")
	if s.admin {
		config += "admin: {address: {socket_address: {address: 127.0.0.1, port_value: 9901}}}\n"
	}
	ports := map[int]int{launch.QuotaweirPort: r.quotaweir.GRPCPort, launch.BackendPort: testenv.StartBackend(t, s.backend)}
	maps.Copy(ports, s.ports)
	r.envoy = testenv.StartEnvoy(t, s.envoy, config, ports)

	dialer := &net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(rigClientIP)}}
	r.client = &http.Client{Transport: &http.Transport{DialContext: dialer.DialContext}}
	t.Cleanup(r.client.CloseIdleConnections)
	testenv.AwayFromTheHour(t)
	return r
}

// rigEach runs a test for each config in each version of Envoy.
func rigEach(t *testing.T, configs []string, test func(*testing.T, rigSetup)) {
	t.Parallel()
	for _, config := range configs {
		for _, envoy := range []string{testenv.Envoy140, testenv.Envoy136} {
			t.Run(config+" in "+envoy, func(t *testing.T) {
				t.Parallel()
				test(t, rigSetup{envoy: envoy, config: config})
			})
		}
	}
}

// answer is what a client got. Its status is 0 if the request failed.
type answer struct {
	status int
	header http.Header
	body   string
	took   time.Duration
}

// send makes a request such as "GET /path", with headers such as "x-team: red".
func (r *rig) send(ctx context.Context, line string, body io.Reader, headers ...string) answer {
	method, target, _ := strings.Cut(line, " ")
	req, err := http.NewRequestWithContext(ctx, method, r.envoy.URL+target, body)
	if err != nil {
		return answer{body: err.Error()}
	}
	for _, h := range headers {
		name, value, _ := strings.Cut(h, ": ")
		req.Header.Add(name, value)
	}
	return rigDo(r.client, req)
}

func rigDo(client *http.Client, req *http.Request) answer {
	started := time.Now()
	resp, err := client.Do(req)
	if err != nil {
		return answer{body: err.Error()}
	}
	defer resp.Body.Close()
	text, err := io.ReadAll(resp.Body)
	if err != nil {
		return answer{body: err.Error()}
	}
	return answer{resp.StatusCode, resp.Header, string(text), time.Since(started)}
}

// rigCall makes a request that does not go through Envoy.
func rigCall(t testing.TB, method, url, body string) answer {
	t.Helper()
	req, err := http.NewRequestWithContext(t.Context(), method, url, strings.NewReader(body))
	if err != nil {
		t.Fatal(err)
	}
	return rigDo(http.DefaultClient, req)
}

func (r *rig) get(target string, headers ...string) answer {
	return r.send(r.t.Context(), "GET "+target, nil, headers...)
}

// start sends a GET in the background.
func (r *rig) start(target string, headers ...string) (result <-chan answer, hangUp func()) {
	ctx, cancel := context.WithCancel(r.t.Context())
	done := make(chan answer, 1)
	go func() { done <- r.send(ctx, "GET "+target, nil, headers...) }()
	return done, cancel
}

// want checks the status, and headers such as "x-quota-cost: 1". "name: " wants none.
func (a answer) want(t testing.TB, status int, headers ...string) answer {
	t.Helper()
	if a.status != status {
		t.Fatalf("got %d, want %d: %v %s", a.status, status, a.header, a.body)
	}
	for _, h := range headers {
		name, value, _ := strings.Cut(h, ": ")
		if got := strings.Join(a.header.Values(name), ","); got != value {
			t.Fatalf("%s is %q, want %q: %v", name, got, value, a.header)
		}
	}
	return a
}

// upstream returns the request's headers as the echoing backend saw them, for want to check.
func (a answer) upstream(t testing.TB) answer {
	t.Helper()
	var echo testenv.Echo
	if err := json.Unmarshal([]byte(a.body), &echo); err != nil {
		t.Fatalf("%v: %s", err, a.body)
	}
	return answer{status: a.status, header: echo.Header, body: echo.Body}
}

// metric sums those of quotaweir's series whose line holds every part.
func (r *rig) metric(parts ...string) int {
	r.t.Helper()
	return rigSum(rigCall(r.t, "GET", r.quotaweir.URL+"/metrics", "").want(r.t, 200).body, parts)
}

func rigSum(text string, parts []string) (sum int) {
lines:
	for line := range strings.Lines(text) {
		for _, part := range parts {
			if !strings.Contains(line, part) {
				continue lines
			}
		}
		value, _ := strconv.ParseFloat(strings.TrimSpace(line[strings.LastIndexByte(line, ' ')+1:]), 64) // a comment adds 0
		sum += int(value)
	}
	return sum
}

func (r *rig) awaitMetric(want int, parts ...string) {
	r.t.Helper()
	testenv.Eventually(r.t, strings.Join(parts, " ")+" = "+strconv.Itoa(want), func() bool { return r.metric(parts...) == want })
}

// used returns what GetQuota says of one limit, for attributes in JSON.
func (r *rig) used(limit, attributes string) float64 {
	r.t.Helper()
	var status struct {
		Limits []struct {
			Name string
			Used float64
		}
	}
	got := rigCall(r.t, "POST", r.quotaweir.URL+"/v1/status", `{"attributes": `+attributes+`}`).want(r.t, 200)
	if err := json.Unmarshal([]byte(got.body), &status); err != nil {
		r.t.Fatal(err)
	}
	for _, l := range status.Limits {
		if l.Name == limit {
			return l.Used
		}
	}
	r.t.Fatalf("no limit %s in %s", limit, got.body)
	return 0
}

// report charges a cost, for attributes in JSON.
func (r *rig) report(cost int, attributes string) {
	r.t.Helper()
	rigCall(r.t, "POST", r.quotaweir.URL+"/v1/report", `{"cost": `+strconv.Itoa(cost)+`, "attributes": `+attributes+`}`).want(r.t, 200)
}
