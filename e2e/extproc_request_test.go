package e2e

import (
	"context"
	"io"
	"net/http"
	"strings"
	"testing"

	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

func procUnreachable(t *testing.T) http.HandlerFunc {
	return func(_ http.ResponseWriter, r *http.Request) { t.Errorf("%s reached the upstream", r.URL) }
}

func procBadBodies(t *testing.T, rig *procRig) {
	team := rig.team(t, t.Name(), procUnreachable(t))
	refuse := func(path, body, cause string, headers ...string) {
		t.Helper()
		header, text := team.send(http.StatusBadRequest, path, body, headers...)
		if header.Get("content-type") != "application/problem+json" || !strings.Contains(text, "invalid_request") || !strings.Contains(text, cause) {
			t.Errorf("%s: %s %s; want a problem that names %s", body, header.Get("content-type"), text, cause)
		}
	}
	for _, path := range []string{procChat, "/tokens/chat/completions"} {
		for body, cause := range map[string]string{
			`model=large-model`:                                 "JSON",
			`{"model":"small-model","messages":[`:               "JSON",
			`{"model":"small-model"}{"model":"large-model"}`:    "JSON",
			`{"model":"small-model","model":"large-model"}`:     "model",
			`{"model":"small-model","\u006dodel":"large"}`:      "model",
			`{"model":"small-model","Model":"large-model"}`:     "odel",
			`{"MODEL":"large-model"}`:                           "model",
			`{"model":"large-model","Stream":true}`:             "stream",
			`{"model":"large-model","max_tokens":"9000"}`:       "max_tokens",
			`{"model":"large-model","n":1,"n":9}`:               "twice",
			`{"model":"large-model","stream":"true","other":1}`: "stream",
		} {
			refuse(path, body, cause)
		}
		refuse(path, procBody, "compressed", "content-encoding", "gzip")
	}
	refuse(procChat, `{"model":"unpriced"}`, "unpriced")
	team.settled(0)
}

func procBodyTooLarge(t *testing.T, rig *procRig) {
	team := rig.team(t, t.Name(), procUnreachable(t))
	body := `{"model":"small-model","pad":"` + strings.Repeat("x", 17<<20) + `"}`
	// Envoy may close the connection before the client has read why.
	if resp, err := team.start(t.Context(), procChat, strings.NewReader(body)); err == nil && resp.StatusCode != http.StatusRequestEntityTooLarge {
		t.Errorf("status %d, want 413", resp.StatusCode)
	}
	team.settled(0)
}

func procFallback(t *testing.T, rig *procRig) {
	team := rig.team(t, t.Name(), nil)
	forged := []string{"x-quota-model", "forged", "x-quota-max-concurrency", "9", "x-quota-remaining", "9"}
	got := team.echo(procChat, procBody, forged...)
	for name := range got.Header {
		if strings.HasPrefix(name, "X-Quota") {
			t.Errorf("the client's %s reached the upstream", name)
		}
	}
	if got.Body != procBody {
		t.Errorf("within the budget the upstream got %s", got.Body)
	}

	team.report(`"path":"/v1/x","model":"large-model"`, `{"output_tokens":100000}`)
	// More than Envoy's default buffer and gRPC's default message.
	body := `{ "seed":12345678901234567890,"model" : "l\u0061rge-model","pad":"` + strings.Repeat("é", 2_200_000) + `","t":1.0}`
	want := strings.Replace(body, `l\u0061rge-model`, "small-model", 1)
	team.rig.handlers.Store(team.name, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if got, _ := io.ReadAll(r.Body); string(got) != want || strings.Join(r.Header.Values("x-quota-model"), ",") != "small-model" {
			t.Errorf("the upstream got %.100s with %v", got, r.Header)
		}
		w.Header().Set("content-type", "application/json")
		procWrite(w, `{"usage":{"prompt_tokens":3,"completion_tokens":4}}`)
	}))
	team.send(http.StatusTooManyRequests, procChat, body) // its estimate is over $1 even on the small model
	body, want = body[:2_000_066]+`"}`, want[:2_000_061]+`"}`
	if header, _ := team.send(http.StatusOK, procChat, body, forged...); header.Get("x-quota-model") != "small-model" {
		t.Errorf("the client got %v", header)
	}
	chunked, err := team.start(t.Context(), procChat, io.MultiReader(strings.NewReader(body)))
	if err != nil || chunked.StatusCode != http.StatusOK {
		t.Fatalf("a chunked body: %v, %v", chunked, err)
	}
	procReadAll(t, chunked)
	team.settled(procEstimate + 1e6 + 2*7)
}

func procDefaultCap(t *testing.T, rig *procRig) {
	team := rig.team(t, t.Name(), nil)
	team.send(http.StatusTooManyRequests, "/tokens/a", `{"max_tokens":1024}`)
	team.send(http.StatusTooManyRequests, "/tokens/a", `{"input":"`+strings.Repeat("x", 400)+`"}`)
	team.send(http.StatusOK, "/tokens/a", `{"input":"x"}`)
	team.awaitUsed("/tokens/a", "tokens", (4+1024)*1e6)
	team.send(http.StatusTooManyRequests, "/tokens/a", `{"input":"x"}`)
}

func procLimitByModel(t *testing.T, rig *procRig) {
	team := rig.team(t, t.Name(), nil)
	team.send(http.StatusTooManyRequests, "/by-model", procBody)
	team.send(http.StatusBadRequest, "/by-model", `{"model":"small-model","model":"large-model"}`)
	team.send(http.StatusOK, "/by-model", `{"model":"small-model","max_tokens":500}`)
}

func procFallbackIsMetered(t *testing.T, rig *procRig) {
	team := rig.team(t, t.Name(), nil)
	if got := team.echo("/chain", procBody); !strings.Contains(got.Body, "small-model") {
		t.Errorf("the upstream got %s", got.Body)
	}
	if _, text := team.send(http.StatusTooManyRequests, "/chain", procBody); !strings.Contains(text, "small-tokens") {
		t.Errorf("denied with %s", text)
	}
}

func procShadow(t *testing.T, rig *procRig) {
	team := rig.team(t, t.Name(), nil)
	team.send(http.StatusOK, "/trial", procBody)
	team.awaitUsed("/trial", "trial", 510e6)
	team.send(http.StatusOK, "/trial", `{"stream":"yes"}`)
	team.send(http.StatusOK, "/trial", `not JSON`)
}

// procRequestTrailers speaks HTTP/2, since Envoy drops the trailers of HTTP/1.
func procRequestTrailers(t *testing.T, rig *procRig) {
	team := rig.team(t, t.Name(), nil)
	transport := &http.Transport{Protocols: new(http.Protocols)}
	transport.Protocols.SetUnencryptedHTTP2(true)
	defer transport.CloseIdleConnections()
	send := func(body string, want int) string {
		t.Helper()
		req, _ := http.NewRequestWithContext(t.Context(), http.MethodPost, rig.envoy.URL+procChat, io.MultiReader(strings.NewReader(body)))
		req.Header.Set("x-team", team.name)
		req.Trailer = http.Header{"X-Sum": {"1"}}
		resp, err := transport.RoundTrip(req)
		if err != nil || resp.StatusCode != want {
			t.Fatalf("body %q: %v, %v; want status %d", body, resp, err, want)
		}
		return procReadAll(t, resp)
	}
	if got := send(procStreamBody, http.StatusOK); !strings.Contains(got, "include_usage") {
		t.Errorf("the upstream got %s", got)
	}
	team.settled(procStreamEstimate)
	team.report(`"path":"/v1/x","model":"large-model"`, `{"output_tokens":200000}`)
	send(procBody, http.StatusTooManyRequests)
	send("", http.StatusTooManyRequests)
}

func procHangUpWhileHeld(t *testing.T, rig *procRig) {
	team := rig.team(t, t.Name(), procUnreachable(t))
	ctx, hangUp := context.WithCancel(t.Context())
	defer hangUp()
	go func() { _, _ = team.start(ctx, "/paced", strings.NewReader(procBody)) }()
	team.awaitUsed("/paced", "paced", 510e6)
	hangUp()
	team.awaitUsed("/paced", "paced", 0)
}

func procOtherTraffic(t *testing.T, rig *procRig) {
	team := rig.team(t, t.Name(), nil)
	header, _ := team.send(http.StatusOK, "/visit", "")
	if header.Get("x-quota-limit") != "1" || header.Get("x-quota-remaining") != "0" || header.Get("content-length") == "" {
		t.Errorf("allowed with %v", header)
	}
	header, text := team.send(http.StatusTooManyRequests, "/visit", "not JSON")
	if header.Get("retry-after") == "" || header.Get("content-type") != "application/problem+json" || !strings.Contains(text, `"limit_name":"visits"`) {
		t.Errorf("denied with %v and %s", header, text)
	}
	team.send(http.StatusOK, "/v1/models", "")
	if got := team.echo("/v1/free", "not JSON", "accept-encoding", "br"); got.Body != "not JSON" || got.Header.Get("accept-encoding") != "br" {
		t.Errorf("a bypassed request arrived as %+v", got)
	}
	team.settled(0)
}

func procUpload(t *testing.T, rig *procRig) {
	begun, resume := make(chan struct{}, 9), make(chan struct{})
	team := rig.team(t, t.Name(), func(w http.ResponseWriter, r *http.Request) {
		begun <- struct{}{}
		procStall("first", resume, "last")(w, r)
	})
	body, upload := io.Pipe()
	go func() {
		_, _ = io.WriteString(upload, "not JSON")
		select {
		case <-begun: // only if Envoy did not wait for the whole body
		case <-t.Context().Done():
		}
		upload.Close()
	}()
	resp, err := team.start(t.Context(), "/files", body)
	if err != nil {
		t.Fatal(err)
	}
	procExpect(t, resp, "first")
	for range 5 {
		team.send(http.StatusTooManyRequests, "/files", "")
	}
	resp.Body.Close()
	team.awaitUsed("/files", "uploads", 0)

	resp = team.open("/files", "")
	procExpect(t, resp, "first")
	team.send(http.StatusTooManyRequests, "/files", "")
	close(resume)
	if got := procReadAll(t, resp); got != "last" {
		t.Errorf("the response ended with %q", got)
	}
	testenv.Eventually(t, "the slot to come back", func() bool { return team.used("/files", "uploads") == 0 })
}
