package e2e

import (
	"crypto/tls"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/client"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

const guardPolicy = `
domain: guard
attributes:
  user: {header: x-user}
  worker: {header: x-worker}
  team: {header: x-team}
limits:
  - {name: daily, key: [user], quota: 1, per: day, over: {action: delay, delay: 200ms, until: 2}}
  - {name: running, key: [worker], concurrency: 1}
  - name: large
    match: {path: /chat, model: large}
    key: [team]
    quota: 10
    per: day
    over: {action: fallback_model, model: small}
`

func guardClient(t *testing.T, target string, opts client.Options) *client.Client {
	t.Helper()
	opts.Timeout = time.Minute
	c, err := client.New(target, opts)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { c.Close() })
	return c
}

// guardStart serves a policy file and returns a client of it.
func guardStart(t *testing.T, policy string) *client.Client {
	t.Helper()
	testenv.AwayFromTheHour(t)
	return guardClient(t, testenv.StartQuotaweir(t, "--policy", policy).GRPC, client.Options{})
}

// guardSite is a web server behind the middleware.
type guardSite struct {
	t   *testing.T
	url string
}

func guardServe(t *testing.T, c *client.Client, opts client.GuardOptions, handler http.HandlerFunc) guardSite {
	if handler == nil {
		handler = testenv.EchoHandler
	}
	opts.Logger = slog.New(slog.DiscardHandler)
	server := httptest.NewServer(c.Middleware(opts)(handler))
	t.Cleanup(server.Close)
	return guardSite{t, server.URL}
}

// post wants a status, and returns the headers and the body. headers are names and values in turn.
func (s guardSite) post(status int, path string, body io.Reader, headers ...string) (http.Header, string) {
	s.t.Helper()
	req, err := http.NewRequestWithContext(s.t.Context(), http.MethodPost, s.url+path, body)
	if err != nil {
		s.t.Fatal(err)
	}
	for i := 0; i < len(headers); i += 2 {
		req.Header.Set(headers[i], headers[i+1])
	}
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		s.t.Fatal(err)
	}
	defer resp.Body.Close()
	text, err := io.ReadAll(resp.Body)
	if err != nil || resp.StatusCode != status {
		s.t.Fatalf("%s %q: status %d, want %d: %s %v", path, headers, resp.StatusCode, status, text, err)
	}
	return resp.Header, string(text)
}

func (s guardSite) want(headers http.Header, name, want string) {
	s.t.Helper()
	if got := headers.Get(name); got != want {
		s.t.Errorf("%s is %q, want %q", name, got, want)
	}
}

func TestMiddlewareServesTheMeter(t *testing.T) {
	t.Parallel()
	site := guardServe(t, guardStart(t, testenv.Path(t, "examples/meter/meter.yaml")), client.GuardOptions{FailOpen: true}, nil)
	agent := []string{"X-Agent-Id", strings.Repeat("ab", 32)}

	h, _ := site.post(200, "/v1/assert", strings.NewReader(`{"claim":"x"}`), agent...)
	site.want(h, "x-quota-remaining", "9989")

	chunked := io.MultiReader(strings.NewReader(strings.Repeat("z", 3000)))
	h, echo := site.post(200, "/v1/assert", chunked, agent...)
	site.want(h, "x-quota-cost", "13")
	if strings.Count(echo, "zzz") != 1000 {
		t.Errorf("the handler did not get the whole body: %.200s", echo)
	}

	h, _ = site.post(200, "/v1/query?lens=a&lens=b", nil, agent...)
	site.want(h, "x-quota-cost", "7")
	h, _ = site.post(200, "/v1/health", nil, agent...)
	site.want(h, "x-quota-remaining", "")
	site.post(400, "/v1/assert", nil, "X-Agent-Id", "not \xff hex")
	site.post(400, "/v1/assert", nil, "X-Agent-Id", strings.Repeat("a", 70<<10))
}

func TestMiddlewareServesTheFreeTier(t *testing.T) {
	t.Parallel()
	c := guardStart(t, testenv.Path(t, "examples/free-tier/free-tier.yaml"))
	site := guardServe(t, c, client.GuardOptions{}, nil)
	for range 33 {
		h, _ := site.post(200, "/scan", nil)
		site.want(h, "x-quota-delay-ms", "")
	}
	// A caller that cannot wait is refused, and not charged.
	h, problem := guardServe(t, c, client.GuardOptions{MaxDelay: time.Second}, nil).post(429, "/scan", nil)
	if h.Get("retry-after") == "" || !strings.Contains(problem, "delay_too_long") {
		t.Errorf("%v %s", h, problem)
	}
	// The policy says delay_by: proxy, and here the middleware is that proxy.
	start := time.Now()
	h, echo := site.post(200, "/scan", nil, "Authorization", "Bearer not.a.token")
	site.want(h, "x-quota-overage", "1")
	if waited := time.Since(start); waited < 5*time.Second || strings.Contains(echo, "Envoy") {
		t.Errorf("waited %v for: %s", waited, echo)
	}
}

func TestMiddleware(t *testing.T) {
	t.Parallel()
	c := guardStart(t, testenv.Write(t, "guard.yaml", guardPolicy))

	t.Run("allow, delay, deny", func(t *testing.T) {
		site := guardServe(t, c, client.GuardOptions{}, nil)
		if _, echo := site.post(200, "/", nil, "x-user", "ada", "x-quota-model", "forged"); strings.Contains(echo, "forged") {
			t.Errorf("the handler got the client's header: %s", echo)
		}
		start := time.Now()
		h, _ := site.post(200, "/", nil, "x-user", "ada")
		site.want(h, "x-quota-delay-ms", "200")
		if waited := time.Since(start); waited < 200*time.Millisecond {
			t.Errorf("waited only %v", waited)
		}
		h, problem := site.post(429, "/", nil, "x-user", "ada")
		site.want(h, "content-type", "application/problem+json")
		if h.Get("retry-after") == "" || !strings.Contains(problem, `"limit_name":"daily"`) {
			t.Errorf("%v %s", h, problem)
		}
	})

	t.Run("a slot is held while the handler runs, even one that panics", func(t *testing.T) {
		other := guardServe(t, c, client.GuardOptions{}, nil)
		handler := c.Middleware(client.GuardOptions{})(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {
			other.post(429, "/", nil, "x-worker", "w")
			panic(http.ErrAbortHandler)
		}))
		defer func() {
			if recover() == nil {
				t.Error("the panic was lost")
			}
			other.post(200, "/", nil, "x-worker", "w")
		}()
		r := httptest.NewRequest(http.MethodGet, "/", nil)
		r.Header.Set("x-worker", "w")
		handler.ServeHTTP(httptest.NewRecorder(), r)
	})

	t.Run("the handler settles, and the next request falls back", func(t *testing.T) {
		site := guardServe(t, c, client.GuardOptions{Reserve: true}, func(w http.ResponseWriter, r *http.Request) {
			if err := client.FromContext(r.Context()).Settle(r.Context(), client.Usage{"cost": 10}); err != nil {
				t.Error(err)
			}
			_, _ = io.WriteString(w, r.Header.Get("x-quota-model"))
		})
		for _, want := range []string{"", "small"} {
			if _, model := site.post(200, "/chat", strings.NewReader(`{"model":"large"}`), "x-team", "t"); model != want {
				t.Errorf("the handler was told to use %q, want %q", model, want)
			}
		}
	})
}

func TestMiddlewareFailsOpenOnlyForAnOutage(t *testing.T) {
	t.Parallel()
	q := testenv.StartQuotaweir(t, "--policy", testenv.Write(t, "guard.yaml", guardPolicy), "--api-token", "right")
	open := client.GuardOptions{FailOpen: true}
	c := guardClient(t, q.GRPC, client.Options{Token: "right"})
	guardServe(t, c, client.GuardOptions{}, nil).post(200, "/", nil)

	for _, wrong := range []client.Options{{}, {Token: "wrong"}, {Token: "right", Domain: "typo"}, {Token: "right", TLS: &tls.Config{}}} {
		guardServe(t, guardClient(t, q.GRPC, wrong), open, nil).post(503, "/", nil)
	}

	q.Kill()
	guardServe(t, c, open, nil).post(200, "/", nil)
	guardServe(t, c, client.GuardOptions{}, nil).post(503, "/", nil)
}
