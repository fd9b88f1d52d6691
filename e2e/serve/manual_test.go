package serve_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/quotaweir/quotaweir/internal/testenv"
)

func blocks(page, language string) (found []string) {
	for _, match := range regexp.MustCompile("(?s)```"+language+"\n(.*?)```").FindAllStringSubmatch(page, -1) {
		found = append(found, match[1])
	}
	return found
}

// TestManual runs each command of two pages, whose output must be as shown; … stands for anything.
func TestManual(t *testing.T) {
	testenv.Need(t, "curl")
	api, operations := testenv.Read(t, "docs/api.md"), testenv.Read(t, "docs/operations.md")
	q := testenv.StartQuotaweir(t, "--policy", testenv.Write(t, "shop.yaml", blocks(api, "yaml")[0]), "--admin-token", "root")
	bin := t.TempDir()
	if err := os.Symlink(testenv.Binary(t), filepath.Join(bin, "quotaweir")); err != nil {
		t.Fatal(err)
	}
	testenv.AwayFromTheHour(t)

	steps := strings.Split("\n"+strings.Join(blocks(api+operations, "console"), ""), "\n$ ")[1:]
	if len(steps) < 10 {
		t.Fatalf("found only %d commands", len(steps))
	}
	for _, step := range steps {
		command, shown, _ := strings.Cut(step, "\n")
		shell := exec.Command("sh", "-c", strings.ReplaceAll(command, "127.0.0.1:8080", q.HTTP))
		shell.Env = []string{"PATH=" + bin + ":" + os.Getenv("PATH"), "QUOTAWEIR_SERVER=" + q.GRPC, "QUOTAWEIR_ADMIN_TOKEN=root"}
		out, err := shell.CombinedOutput()
		want := regexp.MustCompile("(?s)^" + strings.ReplaceAll(regexp.QuoteMeta(strings.TrimSpace(shown)), "…", ".*") + "$")
		if err != nil || !want.MatchString(strings.TrimSpace(string(out))) {
			t.Errorf("%s\ngave (%v):\n%s\nbut the manual shows:\n%s", command, err, out, shown)
		}
	}
}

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
