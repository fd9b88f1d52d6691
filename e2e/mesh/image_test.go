package mesh

import (
	"encoding/json"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/quotaweir/quotaweir/internal/testbed/launch"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

// image is the Dockerfile's result, unpacked.
type image struct {
	root   string
	config struct {
		User            string
		Entrypoint, Cmd []string
		Healthcheck     struct{ Test []string }
	}
}

// buildImage builds the Dockerfile as it stands. Nothing can be pulled here, so its two
// bases are stand-ins: this machine's Go and shell, and an empty image.
func buildImage(t *testing.T) *image {
	t.Helper()
	dir := t.TempDir()
	buildah := func(args ...string) string {
		t.Helper()
		storage := []string{"--root", filepath.Join(dir, "images"), "--runroot", filepath.Join(dir, "run"), "--storage-driver=vfs"}
		return strings.TrimSpace(run(t, "", "buildah", append(storage, args...)...))
	}
	goEnv := func(name string) string { return strings.TrimSpace(run(t, "", "go", "env", name)) }
	bases := regexp.MustCompile(`(?m)^FROM (?:--\S+ )?(\S+)`).FindAllStringSubmatch(testenv.Read(t, "Dockerfile"), -1)
	for i, base := range bases {
		container := buildah("from", "scratch")
		root := buildah("mount", container)
		must(t, os.Mkdir(filepath.Join(root, "tmp"), 0o777))
		if i == 0 {
			for _, name := range []string{"bin", "lib", "lib64"} {
				must(t, os.Symlink("usr/"+name, filepath.Join(root, name)))
			}
			buildah("config", "--env=PATH=/goroot/bin:/usr/bin", "--env=GOMODCACHE=/modules", "--env=GOCACHE=/cache", "--env=GOPROXY=off", container)
		}
		buildah("commit", "--quiet", container, base[1])
	}
	buildah("bud", "--quiet", "--isolation=chroot", "--pull-never", "--format=docker", "--tag=quotaweir", "--build-arg=VERSION=mesh-test",
		"--volume=/usr:/usr:ro", "--volume="+goEnv("GOROOT")+":/goroot:ro", "--volume="+goEnv("GOMODCACHE")+":/modules",
		"--volume="+goEnv("GOCACHE")+":/cache", testenv.Path(t, "."))

	built := &image{root: buildah("mount", buildah("from", "--pull-never", "quotaweir"))}
	var inspected struct {
		Docker struct{ Config json.RawMessage }
	}
	must(t, json.Unmarshal([]byte(buildah("inspect", "--type=image", "quotaweir")), &inspected))
	must(t, json.Unmarshal(inspected.Docker.Config, &built.config))
	return built
}

// As under the chart's securityContext: a read-only root, no capabilities and no new privileges.
const runtimeSpec = `{"ociVersion": "1.0.2", "root": {"path": $ROOT, "readonly": true},
  "process": {"user": {"uid": $UID, "gid": $GID}, "args": $ARGS, "env": ["PATH=/bin"], "cwd": "/",
    "noNewPrivileges": true, "capabilities": {}},
  "mounts": [
    {"destination": "/proc", "type": "proc", "source": "proc"},
    {"destination": "/dev", "type": "tmpfs", "source": "tmpfs"},
    {"destination": "/etc/quotaweir/policy", "type": "bind", "source": $POLICY, "options": ["rbind", "ro"]}],
  "linux": {"namespaces": [{"type": "pid"}, {"type": "mount"}, {"type": "ipc"}]}}`

func TestTheImage(t *testing.T) {
	t.Parallel()
	built, bundle := buildImage(t), t.TempDir()
	uid, gid, _ := strings.Cut(built.config.User, ":")
	if uid == "" || uid == "0" {
		t.Fatalf("the image runs as %q", built.config.User)
	}
	policy := filepath.Dir(write(t, filepath.Join(bundle, "policy/policy.yaml"), shop("hold")))
	write(t, filepath.Join(bundle, "config.json"), fill(runtimeSpec, "ROOT", toJSON(t, built.root), "UID", uid, "GID", gid,
		"ARGS", toJSON(t, slices.Concat(built.config.Entrypoint, built.config.Cmd)), "POLICY", toJSON(t, policy)))
	runc, name := []string{"--root", filepath.Join(bundle, "state")}, filepath.Base(scratch)
	inside := func(command ...string) (string, error) {
		return try("", "runc", slices.Concat(runc, []string{"exec", name}, command)...)
	}

	// The image's ports are fixed, and Envoy Gateway takes one of them if it can.
	gatewayPorts.Lock()
	t.Cleanup(gatewayPorts.Unlock)
	container := testenv.Start(t, testenv.Need(t, "runc"), nil, append(runc, "run", "--bundle", bundle, name)...)
	t.Cleanup(func() { _, _ = try("", "runc", append(runc, "delete", "--force", name)...) }) // it is gone unless the test failed
	must(t, container.Await(func() bool {
		_, err := inside(built.config.Healthcheck.Test[1:]...)
		return err == nil
	}))
	if version, err := inside("/bin/quotaweir", "version"); !strings.Contains(version, "mesh-test") {
		t.Errorf("the version: %q, %v", version, err)
	}
	if target, err := os.Readlink(filepath.Join(built.root, "bin/ratelimit")); target != "quotaweir" {
		t.Errorf("/bin/ratelimit is %q: %v", target, err)
	}

	port := testenv.FreePort(t)
	testenv.StartEnvoy(t, testenv.Envoy140, testenv.Read(t, "examples/demo/envoy.yaml"),
		map[int]int{launch.ListenPort: port, launch.QuotaweirPort: 8081, launch.BackendPort: startBackend(t).http})
	newCaller(t, port, port).isAllowedDelayedAndDenied()
	must(t, container.Stop())
}
