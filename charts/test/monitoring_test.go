package charttest

import (
	"encoding/json"
	"fmt"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"sigs.k8s.io/yaml"

	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

const (
	alertsFile    = "charts/quotaweir/files/alerts.yaml"
	dashboardFile = "charts/quotaweir/files/dashboard.json"
)

func promtool(t *testing.T, args ...string) {
	t.Helper()
	if out, err := exec.CommandContext(t.Context(), testenv.Need(t, "promtool"), args...).CombinedOutput(); err != nil {
		t.Errorf("promtool %s: %v\n%s", args, err, out)
	}
}

func TestAlertsFireAtTheirThresholds(t *testing.T) {
	t.Parallel()
	promtool(t, "check", "rules", testenv.Path(t, alertsFile))
	promtool(t, "test", "rules", "testdata/alerts.test.yaml")
}

type query struct {
	Record string `json:"record"`
	Expr   string `json:"expr"`
}

func TestQueriesParseAndNameRealSeries(t *testing.T) {
	t.Parallel()
	var dashboard struct{ Panels []struct{ Targets []query } }
	must(t, json.Unmarshal([]byte(testenv.Read(t, dashboardFile)), &dashboard))
	var alerts struct{ Groups []struct{ Rules []query } }
	must(t, yaml.Unmarshal([]byte(testenv.Read(t, alertsFile)), &alerts))
	queries := alerts.Groups[0].Rules
	for _, panel := range dashboard.Panels {
		queries = append(queries, panel.Targets...)
	}

	server := visitor{t: t, url: startServer(t, newNode(t, render(t, "", policyFlag(t, "policy", "hold")), nil), "quotaweir").url()}
	for range 2 { // the second is delayed
		server.want(200, "POST", "/v1/check", strings.NewReader(`{"attributes": {"path": "/buy", "user": "ada", "ip": "127.0.0.1"}}`))
	}
	_, scraped := server.want(200, "GET", "/metrics", nil)
	onRedis := testenv.StartQuotaweir(t, "--policy", testenv.Path(t, "examples/meter/meter.yaml"), "--redis", testenv.StartRedis(t).URL())
	server.url = onRedis.URL
	_, more := server.want(200, "GET", "/metrics", nil)
	scraped += more

	for i, q := range queries {
		queries[i] = query{fmt.Sprint("query", i), strings.ReplaceAll(q.Expr, "$__rate_interval", "5m")}
		series := regexp.MustCompile(`quotaweir_\w+`).FindString(q.Expr)
		lines := strings.Join(regexp.MustCompile(`(?m)^`+series+`[{ ].*`).FindAllString(scraped, -1), "\n")
		wanted := append(regexp.MustCompile(`\w+="\w+"`).FindAllString(q.Expr, -1), series)
		if by := regexp.MustCompile(`by \((.*?)\)`).FindStringSubmatch(q.Expr); by != nil {
			wanted = append(wanted, strings.Fields(strings.ReplaceAll(by[1]+",", ",", "="))...)
		}
		for _, want := range wanted {
			// Prometheus adds the namespace, and this policy has no limit in shadow.
			if want != "namespace=" && want != `shadow="true"` && !strings.Contains(lines, want) {
				t.Errorf("/metrics has no %s for: %s", want, q.Expr)
			}
		}
	}
	rules, err := json.Marshal(object{"groups": []object{{"name": "queries", "rules": queries}}})
	must(t, err)
	promtool(t, "check", "rules", testenv.Write(t, "rules.yaml", string(rules)))
}
