package testenv

import (
	"bytes"
	"fmt"
	"os/exec"
	"testing"
)

// Python runs a script of the project, and returns what it printed. The script gets
// no proxy or key from the environment, and its SDKs look for no cloud's metadata.
func Python(t testing.TB, script string, args ...string) []byte {
	t.Helper()
	var stderr bytes.Buffer
	cmd := exec.CommandContext(t.Context(), Need(t, "python"), append([]string{Path(t, script)}, args...)...)
	cmd.Env, cmd.Stderr = []string{"HOME=" + t.TempDir(), "AWS_EC2_METADATA_DISABLED=true", "NO_GCE_CHECK=true"}, &stderr
	out, err := cmd.Output()
	if _, module, missing := bytes.Cut(stderr.Bytes(), []byte("ModuleNotFoundError: ")); missing {
		Missing(t, fmt.Errorf("%s: %s; `make test` installs it", cmd.Path, bytes.TrimSpace(module)))
	}
	if err != nil {
		t.Fatalf("%s: %v\n%s", script, err, &stderr)
	}
	return out
}
