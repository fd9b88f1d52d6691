package e2e

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"mime/multipart"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/tidwall/gjson"

	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

// In llmPolicy, as in procPolicy, a token costs a whole number of millionths.
const llmPolicy = `
domain: ai
attributes: {team: {header: x-team}, provider: {header: x-provider}}
llm: {catalog: CATALOG}
message: Your budget is spent.
prices:
  large-model: {input: 2, cached_input: 1, output: 10}
  small-model: {input: 1, output: 1}
  local-model: {input: 0, output: 0}
bypass: [{path: /open/*}]
limits:
  - {name: spend, key: [team], meter: spend, quota: 2, per: year, over: {action: fallback_model, model: small-model, until: 3}}
  - {name: calls, key: [team], concurrency: 100}
  - {name: tokens, match: {path: /paced/*}, key: [team], meter: tokens, rate: 200000, per: minute}
`

const llmCatalog = `[{"id":"openai","model_match":{"starts_with":"listed"},"models":[
{"id":"a","match":{"starts_with":"listed"},"prices":{"input_mtok":3,"cache_read_mtok":0.5,"output_mtok":15,"web_searches_kcount":10},
 "price_variants":[{"when":{"service_tier":"flex"},"prices":{"output_mtok":7}}]},
{"id":"b","match":{"equals":"listener"},"prices":{"audio_hours":3.6}},
{"id":"c","match":{"equals":"speaker"},"prices":{"input_mchars":15}}]}]`

func llmPolicyText(t *testing.T) string {
	return strings.Replace(llmPolicy, "CATALOG", testenv.Write(t, "prices.json", llmCatalog), 1)
}

func llmAnswer(body string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		w.Header().Set("content-type", "application/json")
		procWrite(w, body)
	}
}

// spend charges the team so many millions of millionths.
func (m procTeam) spend(dollars int) {
	m.report(`"model":"large-model"`, fmt.Sprintf(`{"spend":%d}`, dollars))
}

func TestLLMCalls(t *testing.T) {
	t.Parallel()
	testenv.AwayFromTheHour(t)
	config := procEdit(t, procConfig(t),
		"- match: {prefix: /}", "- {match: {prefix: /slow}, route: {cluster: provider, timeout: 1s}}\n                        - match: {prefix: /}",
		"stat_prefix: gateway", "stat_prefix: gateway\n                upgrade_configs: [{upgrade_type: websocket}]")
	for _, version := range procEnvoys {
		t.Run(version, func(t *testing.T) {
			policy, redis := llmPolicyText(t), testenv.StartRedis(t).URL()
			rig := startProc(t, version, config, policy, "--redis", redis)
			other := startProc(t, version, config, policy+"\n", "--redis", redis)
			for name, run := range map[string]func(*testing.T, *procRig){
				"the bill follows what served":           llmServed,
				"free calls pass a spent budget":         llmFree,
				"an upload is not buffered":              llmUpload,
				"a free path does not hide a bill":       llmFreePathBills,
				"what cannot be metered is refused":      llmUnmeterable,
				"a cut stream pays for what it showed":   llmCut,
				"a timeout is not free":                  llmTimeout,
				"audio is metered":                       llmAudio,
				"an attachment fits a limit on tokens":   llmAttachments,
				"a fallback changes a path, if unsigned": llmFallback,
				"a denial is in each SDK's words":        llmDenials,
				"no parameter hides the usage":           llmHidden,
				"a background response is charged once":  func(t *testing.T, rig *procRig) { llmBackground(t, rig, other) },
			} {
				t.Run(name, func(t *testing.T) { run(t, rig) })
			}
		})
	}
}

func llmServed(t *testing.T, rig *procRig) {
	const usage = `"usage":{"input_tokens":100,"output_tokens":10}}`
	for name, c := range map[string]struct {
		request, answer string
		price           int64
	}{
		"no model":         {`{"prompt":{"id":"p"}}`, `{"model":"listed-1",` + usage, 450},
		"a dated form":     {procBody, `{"model":"large-model-2026-01-01",` + usage, 300},
		"an unknown model": {`{"model":"listed"}`, `{"model":"other",` + usage, 450},
		"a tier, a search": {procBody, `{"model":"listed","service_tier":"flex","output":[{"type":"web_search_call"}],` + usage, 10_370},
		"its own cost":     {procBody, `{"usage":{"prompt_tokens":1,"cost":0.25}}`, 250_000},
		"an advisor": {procBody, `{"usage":{"input_tokens":5,"iterations":[{"type":"advisor_message","model":"listed","input_tokens":100}]}}`,
			310},
	} {
		team, provider := rig.team(t, procName(t, name), llmAnswer(c.answer)), ""
		if name == "its own cost" {
			provider = "openrouter"
		}
		if _, got := team.send(http.StatusOK, "/v1/responses", c.request, "x-provider", provider); got != c.answer {
			t.Errorf("%s: the client got %s", name, got)
		}
		team.settled(c.price)
	}
}

func llmFree(t *testing.T, rig *procRig) {
	team := rig.team(t, t.Name(), llmAnswer(`{"id":"resp_1","input_tokens":16}`))
	team.spend(3)
	for path, body := range map[string]string{
		"/v1/models": "", "/v1/messages/count_tokens": `{"model":"unpriced"}`, "/v1beta/models/large-model:countTokens": `{}`,
		"/upload/v1beta/files": `{'file': {}}`, "/v1/conversations": `{"items":[]}`, procChat: `{"model":"local-model"}`,
	} {
		team.send(http.StatusOK, path, body)
	}
	for path, body := range map[string]string{
		"/v1/responses": `{"prompt":{"id":"p"}}`, "/v1/files/../chat/completions": procBody, "/v1/conversations": procBody,
		procChat: `{"model":"local-model","models":["large-model"]}`,
	} {
		team.send(http.StatusTooManyRequests, path, body)
	}
	rig.handlers.Store(team.name, llmAnswer(`{"id":"resp_1","model":"large-model",`+procUsage+"}"))
	team.send(http.StatusOK, "/v1/responses/resp_1", "")
	team.send(http.StatusOK, "/v1/files/f/content", "")
	team.settled(3e6)
}

// llmUpload sends more than Envoy would buffer. Envoy does buffer until it has our answer
// to the headers, so the body waits until those have reached the provider.
func llmUpload(t *testing.T, rig *procRig) {
	body, sender := io.Pipe()
	team := rig.team(t, t.Name(), func(w http.ResponseWriter, r *http.Request) {
		go func() {
			_, err := sender.Write(make([]byte, 17<<20))
			sender.CloseWithError(err)
		}()
		llmAnswer(`{"id":"file_1"}`)(w, r)
	})
	team.spend(3)
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	context.AfterFunc(ctx, func() { body.Close() })
	resp, err := team.start(ctx, "/v1/files", io.MultiReader(strings.NewReader("--b"), body), "content-type", "multipart/form-data; boundary=b")
	if err != nil {
		t.Fatal(err)
	}
	if text := procReadAll(t, resp); resp.StatusCode != http.StatusOK {
		t.Errorf("status %d: %s", resp.StatusCode, text)
	}
}

func llmFreePathBills(t *testing.T, rig *procRig) {
	team := rig.team(t, t.Name(), llmAnswer(`{"id":"c","model":"large-model",`+procUsage+"}"))
	team.send(http.StatusOK, "/v1/messages/count_tokens", procBody)
	team.send(http.StatusOK, "/generate?prompt=hello", "")
	team.awaitUsed(procChat, "spend", 2*procPrice)
}

func llmUnmeterable(t *testing.T, rig *procRig) {
	team := rig.team(t, t.Name(), nil)
	_, batch := team.send(http.StatusBadRequest, "/v1/batches", `{"input_file_id":"f"}`)
	_, socket := team.send(http.StatusBadRequest, "/v1/realtime?model=large-model", "", "connection", "upgrade", "upgrade", "websocket")
	if !strings.Contains(batch, "batch job") || !strings.Contains(batch, "bypass") || !strings.Contains(socket, "WebSocket") {
		t.Errorf("refused with %s and %s", batch, socket)
	}
	team.send(http.StatusOK, "/open/v1/batches", `{"input_file_id":"f"}`)
	team.settled(0)
}

func llmCut(t *testing.T, rig *procRig) {
	const turn = `data: {"type":"message_start","message":{"usage":{"input_tokens":10,"cache_read_input_tokens":100000}}}` + "\n\n" +
		`data: {"type":"content_block_delta","delta":{"text":"a few words here"}}` + "\n\n"
	for path, c := range map[string]struct {
		request, shown string
		price          int64
	}{
		"/v1/messages": {`{"model":"listed","max_tokens":64000,"stream":true}`, turn, 50_000 + 10*3 + 4*15},
		procChat:       {`{"model":"listed","stream":true}`, strings.Repeat(procDelta, 20_000), 8*3 + 20_000*15},
	} {
		team := rig.team(t, procName(t, path), procStall(c.shown, nil, ""))
		resp := team.open(path, c.request)
		procExpect(t, resp, c.shown)
		resp.Body.Close()
		team.settled(c.price)
	}
}

func llmTimeout(t *testing.T, rig *procRig) {
	team := rig.team(t, t.Name(), func(_ http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		<-r.Context().Done()
	})
	team.send(http.StatusGatewayTimeout, "/slow"+procChat, procBody)
	team.settled(procEstimate)

	team = rig.team(t, procName(t, "the upstream's own"), func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusGatewayTimeout) })
	team.send(http.StatusGatewayTimeout, procChat, procBody)
	team.settled(0)
}

func llmAudio(t *testing.T, rig *procRig) {
	var form bytes.Buffer
	w := multipart.NewWriter(&form)
	file, _ := w.CreateFormFile("file", "a.mp3")
	_, _ = file.Write(make([]byte, 400_000))
	_ = w.WriteField("model", "listener")
	_ = w.Close()
	for answer, price := range map[string]int64{`{"text":"hi","usage":{"type":"duration","seconds":7}}`: 7000, `{"text":"hi"}`: 100_000} {
		team := rig.team(t, procName(t, price), llmAnswer(answer))
		team.send(http.StatusOK, "/v1/audio/transcriptions", form.String(), "content-type", w.FormDataContentType())
		team.settled(price)
	}
	team := rig.team(t, t.Name(), func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("content-type", "audio/mpeg")
		procWrite(w, "ID3")
	})
	team.send(http.StatusOK, "/v1/audio/speech", `{"model":"speaker","input":"héllo"}`)
	team.settled(5 * 15)
}

func llmAttachments(t *testing.T, rig *procRig) {
	team, file := rig.team(t, t.Name(), llmAnswer(procJSON)), strings.Repeat("QUJD", 500_000)
	team.send(http.StatusOK, "/paced"+procChat, `{"model":"small-model","messages":[{"image_url":{"url":"data:image/png;base64,`+file+`"}}]}`)
	team.send(http.StatusOK, "/paced/v1/messages", `{"model":"small-model","messages":[{"source":{"data":"JVBER`+file+`"}}]}`)
	team.send(http.StatusTooManyRequests, "/paced/v1/messages", `{"model":"small-model","messages":[{"content":"`+file+`"}]}`)
	team.send(http.StatusTooManyRequests, "/paced/v1/completions", `{"model":"small-model","prompt":["a","b"],"n":2,"max_tokens":60000}`)
}

func llmFallback(t *testing.T, rig *procRig) {
	const path = "/model/large-model/converse?a=b"
	seen := make(chan *http.Request, 1)
	team := rig.team(t, t.Name(), func(w http.ResponseWriter, r *http.Request) {
		seen <- r
		llmAnswer(`{"usage":{"inputTokens":100,"outputTokens":10}}`)(w, r)
	})
	team.spend(2)
	team.send(http.StatusOK, path, `{}`, "authorization", "Bearer key")
	if got := <-seen; got.RequestURI != "/model/small-model/converse?a=b" {
		t.Errorf("the upstream got %s", got.RequestURI)
	}
	team.settled(2e6 + 110)

	header, _ := team.send(http.StatusOK, path, `{}`, "accept-encoding", "gzip",
		"authorization", "AWS4-HMAC-SHA256 Credential=a, SignedHeaders=accept-encoding;host, Signature=b")
	if got := <-seen; got.RequestURI != path || got.Header.Get("accept-encoding") != "gzip" || header.Get("x-quota-model") != "" {
		t.Errorf("the upstream got %s with %v, and the client %v", got.RequestURI, got.Header, header)
	}
	team.settled(2e6 + 110 + 300)
}

func llmDenials(t *testing.T, rig *procRig) {
	team := rig.team(t, t.Name(), procUnreachable(t))
	team.spend(3)
	for _, c := range []struct {
		path    string
		status  int
		message string
	}{
		{procChat, 429, "error.message"}, {"/v1/messages", 429, "error.message"}, {"/any", 429, "error.message"}, {"/api/chat", 429, "error"},
		{"/v1/models/large-model:generateContent", 429, "error.message"}, {"/v1/interactions", 402, "error.message"},
		{"/model/large-model/invoke", 400, "message"}, {"/v2/chat", 402, "message"},
	} {
		header, text := team.send(c.status, c.path, procBody, "x-fern-language", "Python")
		body := gjson.Parse(text)
		problem := body.Get("type").Str == "about:blank" && body.Get("reason").Str == "over_limit" && body.Get("status").Int() == int64(c.status)
		if !gjson.Valid(text) || !problem || body.Get(c.message).Str != "Your budget is spent." || header.Get("x-should-retry") != "false" {
			t.Errorf("%s: %s with %v", c.path, text, header)
		}
	}

	team = rig.team(t, procName(t, "a short wait"), nil)
	const large = `{"inferenceConfig":{"maxTokens":199000}}`
	team.send(http.StatusOK, "/paced/model/small-model/converse", large)
	header, _ := team.send(http.StatusTooManyRequests, "/paced/model/small-model/converse", large)
	if header.Get("x-should-retry") != "" || header.Get("x-amzn-errortype") != "ThrottlingException" {
		t.Errorf("a short wait has %v", header)
	}
}

func llmHidden(t *testing.T, rig *procRig) {
	const path = "/v1beta/models/large-model:generateContent?key=hush-hush"
	unread := func() string {
		_, page, _ := strings.Cut(procReadAll(t, llmMetrics(t, rig)), "\nquotaweir_llm_unread_answers_total ")
		return strings.Fields(page)[0]
	}
	team, before := rig.team(t, t.Name(), llmAnswer(`{"candidates":[{}]}`)), unread()
	team.send(http.StatusBadRequest, path+"&%24fields=candidates", `{}`)
	team.send(http.StatusOK, path, `{}`)
	team.settled(1*2 + 1024*10)
	if unread() == before || strings.Contains(rig.quotaweir.Logs(), "hush-hush") {
		t.Errorf("the count of unread answers is still %s, or the key is in the log", before)
	}
}

func llmMetrics(t *testing.T, rig *procRig) *http.Response {
	resp, err := procClient.Get(rig.quotaweir.URL + "/metrics")
	if err != nil {
		t.Fatal(err)
	}
	return resp
}

func llmBackground(t *testing.T, rig, other *procRig) {
	team := rig.team(t, t.Name(), llmAnswer(`{"id":"resp_b","status":"queued","usage":null}`))
	team.send(http.StatusOK, "/v1/responses", `{"model":"large-model","background":true}`)
	team.send(http.StatusOK, "/v1/responses/resp_b", "")
	team.settled(11*2 + 1024*10)

	team = other.team(t, t.Name(), llmAnswer(`{"id":"resp_b","status":"completed","model":"listed","usage":{"input_tokens":100,"output_tokens":10}}`))
	for range 3 {
		team.send(http.StatusOK, "/v1/responses/resp_b", "")
		team.awaitUsed(procChat, "spend", 450)
	}
	team.settled(450)
}

func TestLLMStreamOptionsCanBeLeftAlone(t *testing.T) {
	t.Parallel()
	rig := startProc(t, testenv.Envoy140, procConfig(t), procPolicy+"llm: {stream_options: false}\n")
	team := rig.team(t, t.Name(), nil)
	if got := team.echo(procChat, procStreamBody); got.Body != procStreamBody {
		t.Errorf("the upstream got %s", got.Body)
	}
	team.settled(procStreamEstimate)
}

func TestLLMLimitsForSomeModelsAreNotDodged(t *testing.T) {
	t.Parallel()
	const policy = "domain: ai\nlimits: [{name: large, match: {model: large-*}, meter: tokens, quota: 100, per: year}]"
	team := startProc(t, testenv.Envoy140, procConfig(t), policy).team(t, t.Name(), nil)
	const long = `{"model":"small","generationConfig":{"maxOutputTokens":500}}`
	team.send(http.StatusOK, "/v1/models/small:generateContent", long)
	team.send(http.StatusTooManyRequests, "/v1/models/large-1:generateContent", long)
	team.send(http.StatusBadRequest, "/v1/models/large-1:generateContent?fields=a", long)
	team.send(http.StatusBadRequest, "/v1/models/small/../large-1:generateContent", long)
	team.send(http.StatusBadRequest, "/v1/batches", `{}`)
}
