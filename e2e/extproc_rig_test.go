package e2e

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"math"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/internal/testbed/launch"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

// procRig is Envoy with the ext_proc filter, quotaweir, and an upstream that has a handler for each team.
type procRig struct {
	quotaweir *testenv.Quotaweir
	envoy     *testenv.Envoy
	upstream  int
	handlers  sync.Map
}

var procEnvoys = []string{testenv.Envoy140, testenv.Envoy136}

func procConfig(t *testing.T) string { return testenv.Read(t, "examples/budgets/envoy.yaml") }

// procEdit replaces each old text, which must be there, with the new one after it.
func procEdit(t *testing.T, text string, pairs ...string) string {
	t.Helper()
	for i := 0; i < len(pairs); i += 2 {
		if !strings.Contains(text, pairs[i]) {
			t.Fatalf("the example no longer has %q", pairs[i])
		}
		text = strings.Replace(text, pairs[i], pairs[i+1], 1)
	}
	return text
}

func startProc(t *testing.T, version, config, policy string, args ...string) *procRig {
	t.Helper()
	if version == testenv.Envoy136 {
		config = procEdit(t, config, "# layered_runtime:", "layered_runtime:")
	}
	r := &procRig{}
	r.upstream = testenv.StartBackend(t, func(w http.ResponseWriter, req *http.Request) {
		if handler, ok := r.handlers.Load(req.Header.Get("x-team")); ok {
			handler.(http.HandlerFunc)(w, req)
		} else {
			testenv.EchoHandler(w, req)
		}
	})
	r.quotaweir = testenv.StartQuotaweir(t, append([]string{"--policy", testenv.Write(t, "policy.yaml", policy)}, args...)...)
	r.envoy = testenv.StartEnvoy(t, version, config, map[int]int{launch.QuotaweirPort: r.quotaweir.GRPCPort, launch.BackendPort: r.upstream})
	return r
}

// procTeam is one test's own counters and upstream.
type procTeam struct {
	t    *testing.T
	rig  *procRig
	name string
}

// team has the upstream serve it with handler, or echo if that is nil.
func (r *procRig) team(t *testing.T, name string, handler http.HandlerFunc) procTeam {
	if handler != nil {
		r.handlers.Store(name, handler)
	}
	return procTeam{t, r, name}
}

var procClient = &http.Client{
	Timeout:       time.Minute,
	Transport:     &http.Transport{DisableCompression: true, DisableKeepAlives: true},
	CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
}

// start sends a POST, or a GET if body is nil. headers are names and values in turn.
func (m procTeam) start(ctx context.Context, path string, body io.Reader, headers ...string) (*http.Response, error) {
	method := http.MethodPost
	if body == nil {
		method = http.MethodGet
	}
	req, err := http.NewRequestWithContext(ctx, method, m.rig.envoy.URL+path, body)
	if err != nil {
		return nil, err
	}
	req.Header.Set("x-team", m.name)
	req.Header.Set("content-type", "application/json")
	for i := 0; i < len(headers); i += 2 {
		req.Header.Set(headers[i], headers[i+1])
	}
	return procClient.Do(req)
}

// open returns a response whose body has yet to be read. To close it is to hang up.
func (m procTeam) open(path, body string, headers ...string) *http.Response {
	m.t.Helper()
	var reader io.Reader
	if body != "" {
		reader = strings.NewReader(body)
	}
	resp, err := m.start(m.t.Context(), path, reader, headers...)
	if err != nil {
		m.t.Fatal(err)
	}
	return resp
}

// send returns the headers and body of a response, which must have this status.
func (m procTeam) send(status int, path, body string, headers ...string) (http.Header, string) {
	m.t.Helper()
	resp := m.open(path, body, headers...)
	text := procReadAll(m.t, resp)
	if resp.StatusCode != status {
		m.t.Fatalf("%.100s: status %d, want %d: %.300s", body, resp.StatusCode, status, text)
	}
	return resp.Header, text
}

// echo returns what the echoing upstream received.
func (m procTeam) echo(path, body string, headers ...string) (got testenv.Echo) {
	m.t.Helper()
	_, text := m.send(http.StatusOK, path, body, headers...)
	if err := json.Unmarshal([]byte(text), &got); err != nil {
		m.t.Fatal(err)
	}
	return got
}

func procReadAll(t *testing.T, resp *http.Response) string {
	t.Helper()
	defer resp.Body.Close()
	text, err := io.ReadAll(resp.Body)
	if err != nil {
		t.Fatalf("reading the response: %v", err)
	}
	return string(text)
}

// procAnswer is the part of CheckQuota's and GetQuota's answers that these tests read.
type procAnswer struct {
	Decision, Reservation string
	Limits                []struct {
		Name string
		Used float64
	}
}

func procCall(q *testenv.Quotaweir, path, body string) (answer procAnswer, err error) {
	resp, err := procClient.Post(q.URL+path, "application/json", strings.NewReader(body))
	if err != nil {
		return answer, err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		text, _ := io.ReadAll(resp.Body)
		return answer, fmt.Errorf("%s: %s: %s", path, resp.Status, text)
	}
	return answer, json.NewDecoder(resp.Body).Decode(&answer)
}

// report counts usage for the team; more is further JSON members of its attributes.
func (m procTeam) report(more, usage string) {
	m.t.Helper()
	if _, err := procCall(m.rig.quotaweir, "/v1/report", fmt.Sprintf(`{"attributes":{"team":%q,%s},"usage":%s}`, m.name, more, usage)); err != nil {
		m.t.Fatal(err)
	}
}

// used returns a limit's total for requests to path, in millionths.
func (m procTeam) used(path, limit string) int64 {
	m.t.Helper()
	answer, err := procCall(m.rig.quotaweir, "/v1/status", fmt.Sprintf(`{"attributes":{"team":%q,"path":%q,"model":"large-model"}}`, m.name, path))
	if err != nil {
		m.t.Fatal(err)
	}
	for _, l := range answer.Limits {
		if l.Name == limit {
			return int64(math.Round(l.Used * 1e6))
		}
	}
	m.t.Fatalf("no limit %s in %+v", limit, answer)
	return 0
}

func (m procTeam) awaitUsed(path, limit string, want int64) {
	m.t.Helper()
	for deadline := time.Now().Add(30 * time.Second); ; time.Sleep(20 * time.Millisecond) {
		got := m.used(path, limit)
		if got == want {
			return
		}
		if time.Now().After(deadline) {
			m.t.Fatalf("%s of %s stays at %d millionths, want %d", limit, m.name, got, want)
		}
	}
}

func procWrite(w http.ResponseWriter, text string) {
	_, _ = io.WriteString(w, text)
	_ = http.NewResponseController(w).Flush()
}

// procStall begins a stream, and goes on with rest when resume is closed.
func procStall(first string, resume <-chan struct{}, rest string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		w.Header().Set("content-type", "text/event-stream")
		procWrite(w, first)
		select {
		case <-resume:
			procWrite(w, rest)
		case <-r.Context().Done():
		}
	}
}

// procExpect reads exactly this text from a response that is still open.
func procExpect(t *testing.T, resp *http.Response, want string) {
	t.Helper()
	got := make([]byte, len(want))
	if _, err := io.ReadFull(resp.Body, got); err != nil || string(got) != want {
		t.Fatalf("status %d, read %q, %v; want %q", resp.StatusCode, got, err, want)
	}
}
