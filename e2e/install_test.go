package e2e

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"

	"google.golang.org/protobuf/encoding/protojson"

	pb "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/internal/testbed/launch"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

func installRun(t *testing.T, dir string, env []string, command ...string) string {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), testenv.Need(t, command[0]), command[1:]...)
	cmd.Dir, cmd.Env = dir, append(os.Environ(), env...)
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", command, err, out)
	}
	return strings.TrimSpace(string(out))
}

func TestInstallFromAnArchive(t *testing.T) {
	t.Parallel()
	dist, name := t.TempDir(), fmt.Sprintf("quotaweir_v1.2.3_%s_%s", runtime.GOOS, runtime.GOARCH)
	installRun(t, testenv.Path(t, "."), nil, "make", "dist", "DIST="+dist, "VERSION=v1.2.3", "PLATFORMS="+runtime.GOOS+"/"+runtime.GOARCH)

	archive, _ := os.ReadFile(filepath.Join(dist, name+".tar.gz"))
	sums, _ := os.ReadFile(filepath.Join(dist, "SHA256SUMS"))
	if want := fmt.Sprintf("%x  %s.tar.gz\n", sha256.Sum256(archive), name); string(sums) != want {
		t.Errorf("SHA256SUMS holds %q, want %q", sums, want)
	}
	installRun(t, dist, nil, "tar", "-xzf", name+".tar.gz")
	installServesTheReadme(t, filepath.Join(dist, name, "quotaweir"), "v1.2.3")
}

func TestInstallFromAGitURL(t *testing.T) {
	t.Parallel()
	const module = "github.com/quotaweir/quotaweir"
	dir, root := t.TempDir(), testenv.Path(t, ".")
	repo := filepath.Join(dir, "repo")
	git := []string{
		"GIT_CONFIG_GLOBAL=" + os.DevNull, "GIT_ALLOW_PROTOCOL=file", "GIT_CONFIG_COUNT=3",
		"GIT_CONFIG_KEY_0=url.file://" + repo + ".insteadOf", "GIT_CONFIG_VALUE_0=https://" + module,
		"GIT_CONFIG_KEY_1=user.name", "GIT_CONFIG_VALUE_1=test", "GIT_CONFIG_KEY_2=user.email", "GIT_CONFIG_VALUE_2=test@example.com",
	}
	// A repository of the work tree as it is now, committed or not.
	installRun(t, dir, git, "git", "init", "--bare", repo)
	for _, step := range [][]string{{"add", "--all"}, {"commit", "--message=release"}, {"tag", "v0.1.0"}} {
		installRun(t, root, git, append([]string{"git", "--git-dir=" + repo, "--work-tree=" + root}, step...)...)
	}

	// A module cache of its own, fed from the machine's, so that no made-up release is left in that.
	// The machine's proxy follows, since go install reads go.mod files that no build has fetched.
	downloads := filepath.Join(installRun(t, root, nil, "go", "env", "GOMODCACHE"), "cache", "download")
	proxies := "file://" + downloads + "," + installRun(t, root, nil, "go", "env", "GOPROXY")
	installRun(t, dir, append(git,
		"GOMODCACHE="+filepath.Join(dir, "modules"), "GOPROXY="+proxies, "GONOPROXY="+module, "GOSUMDB=off",
		"GOBIN="+dir, "GOFLAGS=-trimpath -modcacherw", "CGO_ENABLED=0", "GOTOOLCHAIN=local",
	), filepath.Join(installRun(t, root, nil, "go", "env", "GOROOT"), "bin", "go"), "install", module+"/cmd/quotaweir@v0.1.0")
	installServesTheReadme(t, filepath.Join(dir, "quotaweir"), "v0.1.0")
}

// installServesTheReadme runs a binary outside the checkout on the README's first policy.
func installServesTheReadme(t *testing.T, binary, version string) {
	block := regexp.MustCompile("(?s)```yaml\n(.*?)```").FindStringSubmatch(testenv.Read(t, "README.md"))
	if block == nil {
		t.Fatal("the README has no yaml block")
	}
	policy := testenv.Write(t, "policy.yaml", block[1])
	dir := filepath.Dir(policy)
	if got := installRun(t, dir, nil, binary, "version"); !strings.Contains(got, version) {
		t.Errorf("the version is %q, want %s", got, version)
	}

	addr := launch.Addr(testenv.FreePort(t))
	q := testenv.Start(t, "sh", nil, "-c", `cd "$0" && exec "$@"`, dir, binary, "serve", "--policy=policy.yaml", "--grpc=127.0.0.1:0", "--http="+addr)
	if err := q.Await(launch.Answers("http://" + addr + "/readyz")); err != nil {
		t.Fatal(err)
	}
	attributes := map[string]string{}
	for _, key := range regexp.MustCompile(`key: \[(.*?)\]`).FindAllStringSubmatch(block[1], -1) {
		for name := range strings.SplitSeq(key[1], ", ") {
			attributes[name] = "ada"
		}
	}
	request, _ := json.Marshal(map[string]any{"attributes": attributes, "cost": 1})
	_, answer := guardSite{t, "http://" + addr}.post(http.StatusOK, "/v1/check", bytes.NewReader(request))
	var got pb.CheckQuotaResponse
	if err := protojson.Unmarshal([]byte(answer), &got); err != nil {
		t.Fatal(err)
	}
	if got.GetDecision() != pb.Decision_DECISION_ALLOW || len(got.GetLimits()) == 0 || got.GetLimits()[0].GetAmount() != 1 {
		t.Errorf("%s got %s", request, answer)
	}
}
