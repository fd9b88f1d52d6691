package server_test

import (
	"context"
	"io"
	"net"
	"net/http"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	corev3 "github.com/envoyproxy/go-control-plane/envoy/config/core/v3"
	extprocv3 "github.com/envoyproxy/go-control-plane/envoy/service/ext_proc/v3"

	"github.com/quotaweir/quotaweir/internal/testbed/launch"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
	"github.com/quotaweir/quotaweir/server"
)

const (
	mib = 1 << 20

	prompts = `
domain: ai
attributes: {team: {header: x-team}}
limits:
  - {name: tokens, key: [team], meter: tokens, quota: 1000000000, per: day}
  - {name: paced, match: {team: paced}, key: [team], quota: 0, per: day, over: {action: delay, delay: 50s}}
`
)

func prompt(bytes int, members string) string {
	return `{"model":"m",` + members + `"input":"` + strings.Repeat("a", bytes) + `"}`
}

func liveHeap() int {
	runtime.GC()
	runtime.GC() // empties the pools
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int(stats.HeapAlloc)
}

// gateway puts an Envoy in front that fails open and takes bodies of 64 MiB. Its upstream's every answer uses 120 tokens.
func (r *rig) gateway() (url string) {
	config := strings.NewReplacer("failure_mode_allow: false", "failure_mode_allow: true", "16777216", "67108864", "10s", "60s").
		Replace(testenv.Read(r.t, "examples/budgets/envoy.yaml"))
	upstream := testenv.StartBackend(r.t, func(w http.ResponseWriter, req *http.Request) {
		_, _ = io.Copy(io.Discard, req.Body)
		w.Header().Set("content-type", "application/json")
		_, _ = io.WriteString(w, `{"usage":{"prompt_tokens":100,"completion_tokens":20}}`)
	})
	_, portText, _ := net.SplitHostPort(r.GRPCAddr())
	port, _ := strconv.Atoi(portText)
	return testenv.StartEnvoy(r.t, testenv.Envoy140, config, map[int]int{launch.QuotaweirPort: port, launch.BackendPort: upstream}).URL
}

func (r *rig) post(url, team, body string) response {
	request, _ := http.NewRequest(http.MethodPost, url+"/v1/chat/completions", strings.NewReader(body))
	request.Header.Set("x-team", team)
	return r.send(request)
}

func (r *rig) awaitTokens(team string, want int) {
	r.t.Helper()
	for deadline := time.Now().Add(30 * time.Second); ; time.Sleep(10 * time.Millisecond) {
		got := r.do("POST /v1/status", `{"attributes":{"team":"`+team+`"}}`).Get("limits.0.used").Int()
		if got == int64(want) {
			return
		} else if time.Now().After(deadline) {
			r.t.Fatalf("%s has used %d tokens, want %d", team, got, want)
		}
	}
}

func TestAPromptPastTheBudgetIsDeniedThoughEnvoyFailsOpen(t *testing.T) {
	var first sync.Once
	inStore, resume := make(chan struct{}), make(chan struct{})
	r := start(t, setup{policies: prompts, options: server.Options{BodyBudget: 4 * mib}, store: hooked(func(context.Context) error {
		blocks := false
		if first.Do(func() { blocks = true }); blocks {
			close(inStore)
			<-resume
		}
		return nil
	})})
	url, slow := r.gateway(), make(chan response)
	go func() { slow <- r.post(url, "red", prompt(2*mib, "")) }()
	<-inStore

	denied := r.post(url, "red", prompt(mib, ""))
	if denied.status != http.StatusServiceUnavailable || denied.Get("reason").Str != "overloaded" || denied.header.Get("retry-after") != "1" {
		t.Errorf("with the budget spent: %d %v %s", denied.status, denied.header, denied.body)
	}
	r.post(url, "red", prompt(1000, "")).has()
	close(resume)
	(<-slow).has()
	r.post(url, "red", prompt(mib, "")).has()
	if huge := r.post(url, "red", prompt(33*mib, "")); huge.status != http.StatusBadRequest || !strings.Contains(huge.body, "32 MiB") {
		t.Errorf("past the bound on a message: %d %s", huge.status, huge.body)
	}
	r.awaitTokens("red", 3*120)
}

// announce sends a request's headers as Envoy would, and gets the answer that asks for its body.
func (r *rig) announce(team string, length int) extprocv3.ExternalProcessor_ProcessClient {
	r.t.Helper()
	stream, err := extprocv3.NewExternalProcessorClient(r.conn).Process(r.t.Context())
	if err != nil {
		r.t.Fatal(err)
	}
	headers := &corev3.HeaderMap{Headers: []*corev3.HeaderValue{
		{Key: ":method", Value: "POST"}, {Key: ":path", Value: "/v1/chat/completions"},
		{Key: "x-team", Value: team}, {Key: "content-length", Value: strconv.Itoa(length)},
	}}
	r.exchange(stream, &extprocv3.ProcessingRequest{
		Request: &extprocv3.ProcessingRequest_RequestHeaders{RequestHeaders: &extprocv3.HttpHeaders{Headers: headers}},
	})
	return stream
}

func (r *rig) exchange(stream extprocv3.ExternalProcessor_ProcessClient, m *extprocv3.ProcessingRequest) *extprocv3.ProcessingResponse {
	r.t.Helper()
	if err := stream.Send(m); err != nil {
		r.t.Fatal(err)
	}
	answer, err := stream.Recv()
	if err != nil {
		r.t.Fatal(err)
	}
	return answer
}

func (r *rig) upload(team, body string) *extprocv3.ProcessingResponse {
	r.t.Helper()
	return r.exchange(r.announce(team, len(body)), &extprocv3.ProcessingRequest{
		Request: &extprocv3.ProcessingRequest_RequestBody{RequestBody: &extprocv3.HttpBody{Body: []byte(body), EndOfStream: true}},
	})
}

func TestUploadsThatEnvoyStillAwaitsTakeNoRoom(t *testing.T) {
	r := start(t, setup{policies: prompts, options: server.Options{BodyBudget: 4 * mib}})
	for range 50 {
		r.announce("red", 15*mib)
	}
	if answer := r.upload("blue", prompt(2*mib, "")); answer.GetRequestBody() == nil {
		t.Errorf("got %v, want the request sent on", answer)
	}
}

func TestAHeldCallKeepsOnlyABodyThatItRewrites(t *testing.T) {
	r := start(t, setup{policies: prompts, options: server.Options{BodyBudget: 10 * mib}})
	plain, streamed := prompt(2*mib, ""), prompt(2*mib, `"stream":true,`)
	hold := func(calls int, body string) (grown int) {
		before := liveHeap()
		for range calls {
			if answer := r.upload("paced", body); answer.GetOverrideMessageTimeout() == nil {
				t.Fatalf("got %.300v, want it held", answer)
			}
		}
		defer runtime.KeepAlive(body)
		return liveHeap() - before
	}
	if grown := hold(10, plain); grown > 3*mib {
		t.Errorf("ten held prompts of 2 MiB keep %d bytes", grown)
	}
	if grown := hold(2, streamed); grown > 5*mib {
		t.Errorf("two held prompts of 2 MiB that are rewritten keep %d bytes", grown)
	}
	if denial := r.upload("paced", streamed).GetImmediateResponse(); !strings.Contains(string(denial.GetBody()), "delay_too_long") {
		t.Errorf("with no room to hold it: %.300v", denial)
	}
	hold(1, plain)
	if answer := r.upload("blue", streamed); answer.GetRequestBody() == nil {
		t.Errorf("beside the held calls: %.300v", answer)
	}
}

func TestAFallbackWithNoRoomToBeHeldIsNotCharged(t *testing.T) {
	const fallback = "  - {name: dear, match: {model: m}, quota: 0, per: day, over: {action: fallback_model, model: small}}\n"
	r := start(t, setup{policies: prompts + fallback, options: server.Options{BodyBudget: 6 * mib}})
	if answer := r.upload("paced", prompt(2*mib, "")); answer.GetOverrideMessageTimeout() == nil {
		t.Fatalf("got %.300v, want it held", answer)
	}
	if denial := r.upload("paced", prompt(2*mib, "")).GetImmediateResponse(); !strings.Contains(string(denial.GetBody()), "delay_too_long") {
		t.Errorf("with no room to hold it: %.300v", denial)
	}
	r.do(quotaStatus, `{"attributes":{"team":"paced"}}`).has(`limits.#(name=="paced").used`, "1")
}
