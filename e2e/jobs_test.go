package e2e

import (
	"net/http"
	"strings"
	"testing"

	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

// jobsBackend runs a job until its client leaves, or says what the job used.
func jobsBackend(name string, running chan<- struct{}) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/endless" {
			running <- struct{}{}
			<-r.Context().Done()
			return
		}
		if used := r.URL.Query().Get("gpu"); used != "" {
			w.Header().Set("x-gpu-seconds", used)
		}
		w.Header().Set("x-served-by", name)
		testenv.EchoHandler(w, r)
	}
}

func TestJobsExample(t *testing.T) {
	rigEach(t, []string{"jobs/envoy.yaml", "jobs/envoy-rls.yaml"}, func(t *testing.T, s rigSetup) {
		running := make(chan struct{})
		s.policy, s.backend = testenv.Path(t, "examples/jobs/jobs.yaml"), jobsBackend("large", running)
		s.ports = map[int]int{9001: testenv.StartBackend(t, jobsBackend("small", running))}
		r := startRig(t, s)
		const red = "x-team: red"
		settled := func(slots, gpu float64) {
			t.Helper()
			testenv.Eventually(t, "the reports", func() bool {
				return r.used("running", `{"team": "red"}`) == slots && r.used("gpu-daily", `{"team": "red"}`) == gpu
			})
		}

		// The end of a stream charges what the backend says, and frees the slot even if it says nothing.
		r.get("/job?gpu=600", red, "x-quota-model: small-model").want(t, 200, "x-served-by: large").upstream(t).want(t, 200, "x-quota-model: ")
		settled(0, 600)
		r.get("/job", red).want(t, 200, "x-quota-remaining: 3000")
		settled(0, 600)

		// A denial frees no other job's slot, and a hang-up frees its own.
		_, leaveFirst := r.start("/endless", red)
		_, leaveSecond := r.start("/endless", red)
		<-running
		<-running
		for range 3 {
			r.get("/job?gpu=1", red).want(t, 429)
		}
		r.get("/job", "x-team: blue").want(t, 200)
		settled(2, 600)
		leaveFirst()
		settled(1, 600)
		leaveSecond()
		settled(0, 600)

		// A report counts past the quota. Then comes the smaller model, and then the end.
		r.get("/job?gpu=3100", red).want(t, 200, "x-served-by: large")
		settled(0, 3700)
		servedBy := "x-served-by: small"
		if strings.Contains(s.config, "rls") {
			servedBy = "x-served-by: large" // that filter cannot choose a route
		}
		r.get("/job?gpu=1700", red, "x-quota-model: large-model").
			want(t, 200, servedBy, "x-quota-action: fallback_model", "x-quota-model: small-model").
			upstream(t).want(t, 200, "x-quota-model: small-model")
		settled(0, 5400)
		r.get("/job", red).want(t, 429, "x-quota-action: block")
	})
}
