package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/quotaweir/quotaweir/client"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

func TestCallingExamples(t *testing.T) {
	t.Parallel()
	python, grpcurl := testenv.Need(t, "python"), testenv.Need(t, "grpcurl")
	testenv.AwayFromTheHour(t)
	q := testenv.StartQuotaweir(t, "--policy", testenv.Path(t, "examples/meter/meter.yaml"))
	run := func(want string, exit int, command ...string) {
		t.Helper()
		cmd := exec.CommandContext(t.Context(), command[0], append(command[1:], q.GRPC)...)
		cmd.Dir = testenv.Path(t, ".")
		cmd.Env = append(os.Environ(), "PYTHONPATH=proto", "PATH="+filepath.Dir(grpcurl)+":"+os.Getenv("PATH"))
		if out, err := cmd.CombinedOutput(); cmd.ProcessState.ExitCode() != exit || !strings.Contains(string(out), want) {
			t.Fatalf("%s: %v, want %q in:\n%s", command, err, want, out)
		}
	}

	run("agent-hourly: 9989 of 10000 left", 0, python, "examples/python/check.py")
	run(`"remaining": 9978`, 0, "examples/grpcurl/check.sh")

	spent := client.Request{Attributes: client.Attributes{"agent_id": strings.Repeat("ab", 32)}, Usage: client.Usage{"cost": 9978}}
	if _, err := guardClient(t, q.GRPC, client.Options{}).Report(t.Context(), spent); err != nil {
		t.Fatal(err)
	}
	run("denied by agent-hourly: over_limit", 1, python, "examples/python/check.py")
}
