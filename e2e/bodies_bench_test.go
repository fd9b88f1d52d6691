package e2e

import (
	"io"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/quotaweir/quotaweir/internal/testbed/launch"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

// BenchmarkLargePrompts sends 200 prompts of 15 MB at once through an Envoy that fails open, and
// reports quotaweir's peak memory. Each must be metered or denied. Envoy itself needs 5 GB for them.
func BenchmarkLargePrompts(b *testing.B) {
	const prompts, tokensEach = 200, 120
	for name, stream := range map[string]string{"plain": "false", "rewritten": "true"} {
		b.Run(name, func(b *testing.B) {
			body := `{"model":"m","stream":` + stream + `,"input":"` + strings.Repeat("a", 15e6) + `"}`
			upstream := testenv.StartBackend(b, func(w http.ResponseWriter, r *http.Request) {
				_, _ = io.Copy(io.Discard, r.Body)
				w.Header().Set("content-type", "application/json")
				procWrite(w, procJSON)
			})
			q := testenv.StartQuotaweir(b, "--policy", testenv.Write(b, "policy.yaml",
				"{domain: ai, limits: [{name: tokens, meter: tokens, quota: 100000000000, per: year}]}"))
			// Envoy's one worker takes over 10 s just to copy these bodies, and would time out on itself.
			config := strings.NewReplacer("failure_mode_allow: false", "failure_mode_allow: true", "timeout: 10s", "timeout: 60s").
				Replace(testenv.Read(b, "examples/budgets/envoy.yaml"))
			envoy := testenv.StartEnvoy(b, testenv.Envoy140, config, map[int]int{launch.QuotaweirPort: q.GRPCPort, launch.BackendPort: upstream})

			var served, denied atomic.Int64
			for b.Loop() {
				var calls sync.WaitGroup
				for range prompts {
					calls.Go(func() {
						resp, err := http.Post(envoy.URL+procChat, "application/json", strings.NewReader(body))
						if err != nil {
							b.Error(err)
							return
						}
						defer resp.Body.Close()
						switch text, _ := io.ReadAll(resp.Body); {
						case resp.StatusCode == http.StatusOK:
							served.Add(1)
						case resp.StatusCode == http.StatusServiceUnavailable && strings.Contains(string(text), `"overloaded"`):
							denied.Add(1)
						default:
							b.Errorf("%s: %.200s", resp.Status, text)
						}
					})
				}
				calls.Wait()
			}
			status, err := procCall(q, "/v1/status", "{}")
			if err != nil || status.Limits[0].Used != float64(served.Load()*tokensEach) {
				b.Errorf("%d were served, and the limit stands at %+v, %v", served.Load(), status, err)
			}
			reportPeak(b, q.PID())
			b.ReportMetric(float64(served.Load()), "metered")
			b.ReportMetric(float64(denied.Load()), "denied")
		})
	}
}

func reportPeak(b *testing.B, pid int) {
	peak := procPeakMegabytes(b, pid)
	if peak >= 400 {
		b.Errorf("the peak was %.0f MB, want under 400", peak)
	}
	b.ReportMetric(peak, "peak-RSS-MB")
}

// BenchmarkLargePromptsDirect sends them with no Envoy to slow them, which is the worst case for memory.
func BenchmarkLargePromptsDirect(b *testing.B) {
	s, messages := startSized(b), sizingPrompt("red")
	messages[1].GetRequestBody().Body = []byte(`{"model":"m","stream":true,"input":"` + strings.Repeat("a", 15e6) + `"}`)
	var served atomic.Int64
	for b.Loop() {
		var calls sync.WaitGroup
		for range 200 {
			calls.Go(func() {
				if err := s.converse(messages...); err == nil {
					served.Add(1)
				} else if !strings.Contains(err.Error(), "quotaweir_overloaded") {
					b.Errorf("%.300v", err)
				}
			})
		}
		calls.Wait()
	}
	reportPeak(b, s.PID())
	b.ReportMetric(float64(served.Load()), "metered")
}
