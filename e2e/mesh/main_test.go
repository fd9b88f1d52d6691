package mesh

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/quotaweir/quotaweir/internal/testbed/launch"
)

// scratch holds what the servers that all tests share write.
var scratch string

func TestMain(m *testing.M) {
	if err := setUp(); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	code := m.Run()
	stopShared(code != 0)
	os.RemoveAll(scratch)
	os.Exit(code)
}

func setUp() (err error) {
	interfaces, err := net.Interfaces()
	if err != nil {
		return err
	}
	for _, i := range interfaces {
		if i.Flags&net.FlagUp != 0 && i.Flags&net.FlagLoopback == 0 {
			return fmt.Errorf("these tests must have no network but loopback, and %s is up: run make test-mesh", i.Name)
		}
	}
	root, err := launch.Root()
	if err != nil {
		return err
	}
	if scratch, err = os.MkdirTemp("", "mesh"); err != nil {
		return err
	}
	// No program may find a cluster or a setting of the user's.
	for name, value := range map[string]string{
		"PATH":       filepath.Join(root, ".tools/kubernetes/bin") + ":" + os.Getenv("PATH"),
		"KUBECONFIG": filepath.Join(scratch, "kubeconfig"), "KUBECACHEDIR": filepath.Join(scratch, "kube"),
		"HELM_CONFIG_HOME": scratch, "HELM_CACHE_HOME": scratch, "HELM_DATA_HOME": scratch, "NO_PROXY": "*",
	} {
		if err := os.Setenv(name, value); err != nil {
			return err
		}
	}
	return nil
}

// try runs a tool to its end, and returns its output.
func try(stdin, tool string, args ...string) (string, error) {
	path, err := launch.Find(tool)
	if err != nil {
		return "", err
	}
	var problems bytes.Buffer
	cmd := exec.CommandContext(context.Background(), path, args...)
	cmd.Stdin, cmd.Stderr = strings.NewReader(stdin), &problems
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s %s: %w\n%s%s", tool, strings.Join(args, " "), err, out, &problems)
	}
	return string(out), nil
}

func run(t *testing.T, stdin, tool string, args ...string) string {
	t.Helper()
	out, err := try(stdin, tool, args...)
	must(t, err)
	return out
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func write(t *testing.T, path, text string) string {
	t.Helper()
	must(t, os.MkdirAll(filepath.Dir(path), 0o755))
	must(t, os.WriteFile(path, []byte(text), 0o644))
	return path
}

// fill replaces each $NAME in a text. Its arguments are names and values in turn.
func fill(text string, pairs ...any) string {
	var words []string
	for i := 0; i < len(pairs); i += 2 {
		words = append(words, fmt.Sprint("$", pairs[i]), fmt.Sprint(pairs[i+1]))
	}
	return strings.NewReplacer(words...).Replace(text)
}

// sourceOf returns the folder of a module that tools/mesh pins. Its charts are the ones that fit its program.
func sourceOf(t *testing.T, module string) string {
	t.Helper()
	root, err := launch.Root()
	must(t, err)
	return strings.TrimSpace(run(t, "", "go", "-C", filepath.Join(root, "tools/mesh"), "list", "-m", "-f", "{{.Dir}}", module))
}
