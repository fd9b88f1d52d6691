package serve_test

import (
	"regexp"
	"strings"
	"testing"

	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

func TestManualNamesEveryMetric(t *testing.T) {
	operations, file := testenv.Read(t, "docs/operations.md"), testenv.Write(t, "p.yaml", exactPolicy)
	for _, store := range []string{"", testenv.StartRedis(t).URL()} {
		_, page := call(t, testenv.StartQuotaweir(t, "--policy", file, "--redis="+store), "GET /metrics", "")
		metrics := regexp.MustCompile(`# TYPE quotaweir_(\w+)`).FindAllStringSubmatch(page, -1)
		if len(metrics) == 0 {
			t.Fatalf("no metrics in:\n%s", page)
		}
		for _, m := range metrics {
			if !strings.Contains(operations, "`"+m[1]+"`") {
				t.Errorf("the manual lacks quotaweir_%s", m[1])
			}
		}
	}
}
