package testenv

import (
	"strings"
	"testing"

	"github.com/quotaweir/quotaweir/internal/testbed/launch"
)

// The two versions of Envoy, as tool names.
const (
	Envoy140 = "envoy"
	Envoy136 = launch.OldEnvoy
)

// The running programs. Each has PID, Logs, Signal, Stop and Kill.
type (
	Process   = launch.Process
	Envoy     = launch.Envoy
	Quotaweir = launch.Quotaweir
)

// Start runs any program until the test ends.
func Start(t testing.TB, path string, env []string, args ...string) *Process {
	t.Helper()
	p, err := launch.Start(path, env, args...)
	if err != nil {
		t.Fatal(err)
	}
	own(t, path, p)
	return p
}

// StartEnvoy runs one version of Envoy on a config. Each port_value is replaced
// as ports says, and any other by a free port. The examples listen on 10000, and
// find quotaweir on 8081 and the backend on 9000.
func StartEnvoy(t testing.TB, version, config string, ports map[int]int) *Envoy {
	t.Helper()
	e, err := launch.StartEnvoy(Need(t, version), config, ports)
	if err != nil {
		t.Fatal(err)
	}
	own(t, version, e.Process)
	return e
}

// Binary returns the path of quotaweir: QUOTAWEIR_BIN, or else a build made once.
func Binary(t testing.TB) string {
	t.Helper()
	path, err := launch.Binary()
	if err != nil {
		t.Fatal(err)
	}
	return path
}

// StartQuotaweir runs `quotaweir serve args...` on free ports, and waits until it is ready.
func StartQuotaweir(t testing.TB, args ...string) *Quotaweir {
	t.Helper()
	return StartQuotaweirWith(t, nil, args...)
}

// StartQuotaweirWith is [StartQuotaweir] with more environment. Unless env or
// args say otherwise there is no drain, and the store has 10 s to answer, so
// that a busy machine degrades no decision.
func StartQuotaweirWith(t testing.TB, env []string, args ...string) *Quotaweir {
	t.Helper()
	q, err := launch.StartQuotaweir(append([]string{"QUOTAWEIR_STORE_TIMEOUT=10s"}, env...), args...)
	if err != nil {
		t.Fatal(err)
	}
	own(t, "quotaweir", q.Process)
	return q
}

// own ends p with the test, and shows the end of its logs if the test failed.
func own(t testing.TB, name string, p *Process) {
	t.Cleanup(func() {
		p.Kill()
		logs := p.Logs()
		if race := strings.Index(logs, "WARNING: DATA RACE"); race >= 0 {
			t.Errorf("%s has a data race:\n%s", name, logs[race:])
		} else if t.Failed() {
			t.Logf("%s wrote:\n%s", name, logs[max(0, len(logs)-3000):])
		}
	})
}
