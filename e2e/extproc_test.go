package e2e

import (
	"fmt"
	"testing"

	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

// In procPolicy a token of large-model costs a whole number of millionths.
const procPolicy = `
domain: ai
attributes: {team: {header: x-team}}
prices:
  large-model: {input: 2, cached_input: 1, output: 10}
  small-model: {input: 1, output: 1}
bypass: [{path: /v1/free}]
limits:
  - name: spend
    match: {path: /v1/*}
    key: [team]
    meter: spend
    quota: 1
    per: year
    over: {action: fallback_model, model: small-model, until: 2}
  - {name: calls, match: {path: /v1/*}, key: [team], concurrency: 100}
  - {name: tokens, match: {path: /tokens/*}, key: [team], meter: tokens, quota: 100, per: year}
  - {name: by-model, match: {path: /by-model, model: large-*}, key: [team], meter: tokens, quota: 100, per: year}
  - {name: free-calls, match: {path: /chain, model: large-model}, key: [team], quota: 0, per: year, over: {action: fallback_model, model: small-model}}
  - {name: small-tokens, match: {path: /chain, model: small-model}, key: [team], meter: tokens, quota: 600, per: year}
  - {name: trial, match: {path: /trial}, key: [team], meter: tokens, quota: 1, per: year, shadow: true}
  - {name: uploads, match: {path: /files}, key: [team], concurrency: 1}
  - {name: visits, match: {path: /visit, ip: 127.0.0.0/8}, key: [team], quota: 1, per: year}
  - {name: paced, match: {path: /paced}, key: [team], meter: tokens, quota: 1, per: year, over: {action: delay, delay: 30s}}
`

const (
	procChat       = "/v1/chat/completions"
	procBody       = `{"model":"large-model","max_tokens":500}`
	procStreamBody = `{"model":"large-model","max_tokens":500,"stream":true}`
	// The estimates of those bodies, and the price of procUsage, in millionths.
	procEstimate       = 10*2 + 500*10
	procStreamEstimate = 14*2 + 500*10
	procPrice          = 70*2 + 30*1 + 20*10

	procUsage = `"usage":{"prompt_tokens":100,"completion_tokens":20,"prompt_tokens_details":{"cached_tokens":30}}`
	procJSON  = `{"choices":[{"message":{"content":"hi"}}],` + procUsage + `}`
	procDelta = `data: {"choices":[{"delta":{"content":"hi"}}],"usage":null}` + "\n\n"
	procLast  = `data: {"choices":[],` + procUsage + "}\n\n"
	procDone  = "data: [DONE]\n\n"
)

// settled waits for the team's calls to end, and checks what they cost.
func (m procTeam) settled(want int64) {
	m.t.Helper()
	m.awaitUsed(procChat, "calls", 0)
	if got := m.used(procChat, "spend"); got != want {
		m.t.Errorf("%s spent %d millionths, want %d", m.name, got, want)
	}
}

func TestExtProc(t *testing.T) {
	t.Parallel()
	cases := map[string]func(*testing.T, *procRig){
		"bad bodies are refused":                      procBadBodies,
		"a body too large is refused":                 procBodyTooLarge,
		"a fallback rewrites only the model":          procFallback,
		"the default cap alone never blocks":          procDefaultCap,
		"a limit that matches on the model":           procLimitByModel,
		"a fallback's own limit counts its tokens":    procFallbackIsMetered,
		"a limit in shadow refuses nothing":           procShadow,
		"a request with trailers is decided":          procRequestTrailers,
		"a hang-up while held costs nothing":          procHangUpWhileHeld,
		"a stream is not held back":                   procStreamFlows,
		"an aborted stream pays for what it showed":   procAborted,
		"what each kind of response costs":            procResponses,
		"compression does not hide usage":             procCompressed,
		"a long response passes whole":                procLongResponse,
		"other traffic is decided like ext_authz":     procOtherTraffic,
		"other traffic is not buffered, holds a slot": procUpload,
	}
	for _, version := range procEnvoys {
		t.Run(version, func(t *testing.T) {
			rig := startProc(t, version, procConfig(t), procPolicy, "--redis", testenv.StartRedis(t).URL())
			for name, run := range cases {
				t.Run(name, func(t *testing.T) { run(t, rig) })
			}
		})
	}
}

func procName(t *testing.T, part any) string { return fmt.Sprint(t.Name(), "/", part) }
