package ledger_test

import (
	"testing"
	"time"
)

// A counter stops at the largest amount, so it cannot tell how much of it a huge event is.
func TestTakingBackAHugeEventErasesNoOtherUsage(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	s.tenant("acme", doc{})
	s.post("/v1/quota", doc{"tenant": "acme", "name": "gpu_seconds", "period": "rolling_30d", "hard_limit": 100})
	s.post("/v1/budget", doc{"tenant": "acme", "name": "gpu", "meter": "gpu_seconds", "period": "daily", "limit_units": 100})
	s.check(doc{"tenant": "acme"}, doc{"gpu_seconds": 100})
	s.report(s.job("acme", "a").Set("metrics.gpu_seconds", 9e12))
	s.report(s.job("acme", "a").Set("metrics.gpu_seconds", 0).Set("observed_at", s.now().Add(time.Second)))
	for _, limit := range []string{"quota:gpu_seconds", "budget:gpu"} {
		if got := s.used("acme", limit); got < 100 {
			t.Errorf("%s has %v, and requests spent 100", limit, got)
		}
	}
}
