package e2e

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"strings"
	"testing"

	"github.com/quotaweir/quotaweir/internal/testbed/launch"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

// BenchmarkExtProcStream passes a stream through Envoy and a fresh quotaweir, and reports that process's peak memory.
func BenchmarkExtProcStream(b *testing.B) {
	events := strings.Repeat(procDelta, 16<<10/len(procDelta))
	for _, megabytes := range []int{1, 100, 1000} {
		b.Run(fmt.Sprint(megabytes, "MB"), func(b *testing.B) {
			pieces := megabytes * 1e6 / len(events)
			upstream := testenv.StartBackend(b, func(w http.ResponseWriter, _ *http.Request) {
				w.Header().Set("content-type", "text/event-stream")
				for range pieces {
					procWrite(w, events)
				}
				procWrite(w, procLast+procDone)
			})
			q := testenv.StartQuotaweir(b, "--policy", testenv.Write(b, "policy.yaml", procPolicy))
			envoy := testenv.StartEnvoy(b, testenv.Envoy140, testenv.Read(b, "examples/budgets/envoy.yaml"),
				map[int]int{launch.QuotaweirPort: q.GRPCPort, launch.BackendPort: upstream})
			want := int64(pieces*len(events) + len(procDone))
			b.SetBytes(want)
			for b.Loop() {
				req, _ := http.NewRequestWithContext(b.Context(), http.MethodPost, envoy.URL+procChat, strings.NewReader(procStreamBody))
				req.Header.Set("x-team", "red")
				resp, err := http.DefaultClient.Do(req)
				if err != nil {
					b.Fatal(err)
				}
				if got, err := io.Copy(io.Discard, resp.Body); err != nil || got != want {
					b.Fatalf("read %d bytes of %d: %v", got, want, err)
				}
				resp.Body.Close()
			}
			b.ReportMetric(procPeakMegabytes(b, q.PID()), "peak-RSS-MB")
		})
	}
}

func procPeakMegabytes(b *testing.B, pid int) float64 {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	if err != nil {
		testenv.Missing(b, err)
	}
	_, line, _ := strings.Cut(string(status), "VmHWM:")
	var kilobytes float64
	if _, err := fmt.Sscan(line, &kilobytes); err != nil {
		b.Fatal(err)
	}
	return kilobytes / 1024
}
