package e2e

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

const (
	procRouter = "                  - name: envoy.filters.http.router\n"
	procRoute  = "                        - match: {prefix: /}\n"
)

func procEachEnvoy(t *testing.T, run func(t *testing.T, version string)) {
	t.Parallel()
	for _, version := range procEnvoys {
		t.Run(version, func(t *testing.T) { run(t, version) })
	}
}

func TestExtProcDelays(t *testing.T) {
	const (
		delay  = 2500 * time.Millisecond
		policy = `
domain: held
hosts: [127.0.0.1]
limits: [{name: slow, meter: tokens, quota: 1, per: year, over: {action: delay, delay: 2500ms}}]
---
domain: proxied
hosts: [localhost]
delay_by: proxy
limits: [{name: slow, meter: tokens, quota: 1, per: year, over: {action: delay, delay: 2500ms}}]
`
	)
	procEachEnvoy(t, func(t *testing.T, version string) {
		t.Parallel()
		// The delay is longer than the time that Envoy gives a message.
		config := procEdit(t, procConfig(t), "message_timeout: 10s", "message_timeout: 2s", procRouter, `                  - name: envoy.filters.http.fault
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.fault.v3.HTTPFault
                      delay: {header_delay: {}, percentage: {numerator: 100}}
`+procRouter)
		rig := startProc(t, version, config, policy)
		send := func(host, wantFault string, headers ...string) {
			req, _ := http.NewRequestWithContext(t.Context(), http.MethodPost, rig.envoy.URL+procChat, strings.NewReader(procBody))
			req.Host = host
			for _, name := range headers {
				req.Header.Set(name, "0")
			}
			started := time.Now()
			resp, err := procClient.Do(req)
			if err != nil {
				t.Error(err)
				return
			}
			defer resp.Body.Close()
			echo, _ := io.ReadAll(resp.Body)
			if took := time.Since(started); resp.StatusCode != http.StatusOK || took < delay || resp.Header.Get("x-quota-delay-ms") != "2500" || !strings.Contains(string(echo), wantFault) {
				t.Errorf("%s: status %d after %v, with %v and %s", host, resp.StatusCode, took, resp.Header, echo)
			}
		}
		done := make(chan struct{})
		go func() {
			defer close(done)
			send("127.0.0.1", "")
		}()
		send("localhost", `"X-Envoy-Fault-Delay-Request":["2500"]`, "x-envoy-fault-delay-request", "x-envoy-fault-delay-request-percentage")
		<-done
	})
}

func TestExtProcRoutesAndMetadata(t *testing.T) {
	procEachEnvoy(t, func(t *testing.T, version string) {
		config := procEdit(t, procConfig(t), procRoute, `                        - match: {prefix: /, headers: [{name: x-quota-model, present_match: true}]}
                          route: {cluster: provider, prefix_rewrite: /cheap/}
                          request_headers_to_add: [{header: {key: x-action, value: "%DYNAMIC_METADATA(quotaweir:action)%"}}]
`+procRoute,
			"http_filters:\n", `http_filters:
                  - name: envoy.filters.http.health_check
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.health_check.v3.HealthCheck
                      pass_through_mode: false
                      headers: [{name: ":path", string_match: {exact: /health}}]
`)
		rig := startProc(t, version, config, procEdit(t, procPolicy, "attributes: {", "hosts: [127.0.0.1]\nattributes: {model: {body: model, default: large-model}, "))
		team := rig.team(t, "red", nil)
		team.send(http.StatusOK, "/health", "") // an earlier filter answers
		for _, body := range []string{procBody, ""} {
			if got := team.echo(procChat, body, "x-quota-model", "forged"); got.Target != procChat {
				t.Errorf("a client's x-quota-model chose the route to %s", got.Target)
			}
		}
		team.report(`"path":"/v1/x","model":"large-model"`, `{"output_tokens":100000}`)
		if got := team.echo(procChat, procBody); got.Target != "/cheap"+procChat || got.Header.Get("x-action") != "fallback_model" {
			t.Errorf("a fallback arrived as %+v", got)
		}
		if got := team.echo(procChat, "{}"); got.Body != `{"model":"small-model"}` {
			t.Errorf("a fallback from the default model arrived as %s", got.Body)
		}

		req, _ := http.NewRequestWithContext(t.Context(), http.MethodPost, rig.envoy.URL+procChat, strings.NewReader("not JSON"))
		req.Host = "unclaimed.test"
		req.Header.Set("x-quota-model", "forged")
		resp, err := procClient.Do(req)
		if err != nil {
			t.Fatal(err)
		}
		if echo := procReadAll(t, resp); !strings.Contains(echo, "not JSON") || strings.Contains(echo, "forged") {
			t.Errorf("a request that no domain claims gave %d, %s", resp.StatusCode, echo)
		}
	})
}

func TestExtProcOtherFilterSettings(t *testing.T) {
	procEachEnvoy(t, func(t *testing.T, version string) {
		start := func(edits ...string) procTeam {
			rig := startProc(t, version, procEdit(t, procConfig(t), edits...), procPolicy)
			return rig.team(t, "red", procStall("", procClosed(), procDelta+procLast+procDone))
		}
		meters := func(team procTeam) {
			t.Helper()
			if _, got := team.send(http.StatusOK, procChat, procStreamBody); got != procDelta+procDone {
				t.Errorf("the client got %q", got)
			}
			team.settled(procPrice)
			team.send(http.StatusOK, "/files", "not JSON")
			team.awaitUsed("/files", "uploads", 0)
		}
		noOverride := []string{"allow_mode_override: true", "allow_mode_override: false"}
		noBodies := []string{"request_body_mode: BUFFERED", "request_body_mode: NONE", "response_body_mode: STREAMED", "response_body_mode: NONE"}
		meters(start(noOverride...))
		meters(start(noBodies...))

		team := start(append(noOverride, noBodies...)...)
		team.send(http.StatusInternalServerError, procChat, procStreamBody)
		testenv.Eventually(t, "the log to name the fix", func() bool { return strings.Contains(team.rig.quotaweir.Logs(), "allow_mode_override") })
	})
}

func procClosed() <-chan struct{} {
	c := make(chan struct{})
	close(c)
	return c
}

func TestExtProcShutdown(t *testing.T) {
	procEachEnvoy(t, func(t *testing.T, version string) {
		t.Parallel()
		redis := testenv.StartRedis(t).URL()
		other := &procRig{quotaweir: testenv.StartQuotaweir(t, "--policy", testenv.Write(t, "policy.yaml", procPolicy), "--redis", redis)}
		rig := startProc(t, version, procConfig(t), procPolicy, "--redis", redis, "--shutdown-timeout", "4s")
		soon, late := make(chan struct{}), make(chan struct{})
		short := rig.team(t, "short", procStall(procDelta, soon, procLast+procDone)).open(procChat, procStreamBody)
		idle := rig.team(t, "idle", procStall(procDelta, late, procDelta+procDone)).open(procChat, procStreamBody)
		busy := rig.team(t, "busy", procCountUntil(late)).open(procChat, procStreamBody)
		procExpect(t, short, procDelta)
		procExpect(t, idle, procDelta)
		counted := make(chan error, 1)
		go func() { counted <- procFollowCount(busy.Body) }()

		if err := rig.quotaweir.Signal(syscall.SIGTERM); err != nil {
			t.Fatal(err)
		}
		testenv.Eventually(t, "the drain to begin", func() bool { return strings.Contains(rig.quotaweir.Logs(), "draining") })
		close(soon)
		if got := procReadAll(t, short); got != procDone {
			t.Errorf("the stream that ended in time gave %q", got)
		}
		<-rig.quotaweir.Done()
		close(late)
		if got := procReadAll(t, idle); got != procDelta+procDone {
			t.Errorf("the stream that outlived quotaweir gave %q", got)
		}
		other.team(t, "short", nil).settled(procPrice)
		other.team(t, "idle", nil).settled(procStreamEstimate)
		if err := <-counted; err != nil {
			t.Errorf("the stream that was flowing when quotaweir left: %v", err)
		}
	})
}

func procNumbered(n int) string { return fmt.Sprintf(`data: {"id":%d,"choices":[{}]}`+"\n\n", n) }

// procCountUntil streams numbered events, some of them in two pieces.
func procCountUntil(stop <-chan struct{}) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("content-type", "text/event-stream")
		for n := 0; r.Context().Err() == nil; n++ {
			event, cut := procNumbered(n), n%2*10
			procWrite(w, event[:cut])
			procWrite(w, event[cut:])
			select {
			case <-stop:
				procWrite(w, procDone)
				return
			case <-time.After(time.Millisecond):
			}
		}
	}
}

func procFollowCount(body io.Reader) error {
	text, err := io.ReadAll(body)
	if err != nil {
		return err
	}
	for n, rest := 0, string(text); rest != procDone; n++ {
		var ok bool
		if rest, ok = strings.CutPrefix(rest, procNumbered(n)); !ok {
			return fmt.Errorf("event %d is %.60q", n, rest)
		}
	}
	return nil
}
