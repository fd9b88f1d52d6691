package manual

import (
	"bufio"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/internal/testbed/launch"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

// servers are the commands that keep a terminal, each with the port that it opens unless --http names another.
var servers = map[string]string{
	"quotaweir serve ":                   "8080",
	"envoy -c ":                          "10000",
	"python3 -m http.server ":            "9000",
	"go run ./examples/budgets/provider": "9000",
}

var (
	writtenPort = regexp.MustCompile(`(127\.0\.0\.1:|localhost:|port_value: |--directory \S+ )(\d+)`)
	reachesOut  = regexp.MustCompile(`\b(kubectl|istioctl|docker|systemctl|sudo|pip|go install|helm (test|uninstall|rollback|repo|push)) `)
	// Envoy's short timeouts would let a busy machine change a decision.
	envoyTimeout = regexp.MustCompile(`\b((?:message_)?timeout: )[\d.]+s`)
)

// shell is a reader's terminal, in a copy of the examples, where each port of the manual stands for a free one.
type shell struct {
	t       *testing.T
	dir     string
	group   int
	in      io.Writer
	out     *bufio.Reader
	ports   map[string]string
	serving map[string]string // process ids, by address
}

func newShell(t *testing.T) *shell {
	sh := &shell{t: t, dir: t.TempDir(), ports: map[string]string{}, serving: map[string]string{}}
	sh.must(os.Mkdir(filepath.Join(sh.dir, "bin"), 0o700))
	sh.must(os.Symlink(testenv.Binary(t), filepath.Join(sh.dir, "bin", "quotaweir")))
	for _, name := range []string{"charts", "proto"} {
		sh.must(os.Symlink(testenv.Path(t, name), filepath.Join(sh.dir, name)))
	}
	sh.must(os.CopyFS(filepath.Join(sh.dir, "examples"), os.DirFS(testenv.Path(t, "examples"))))

	// When its input closes, however this test ends, the shell ends its own process group.
	cmd := exec.Command("bash", "-o", "pipefail")
	cmd.Dir, cmd.SysProcAttr = sh.dir, &syscall.SysProcAttr{Setpgid: true}
	cmd.Env = append(slices.DeleteFunc(os.Environ(), func(v string) bool {
		return strings.HasPrefix(v, "QUOTAWEIR_") || strings.HasPrefix(v, "OTEL_")
	}),
		"PATH="+strings.Join([]string{sh.dir + "/bin", testenv.Path(t, ".tools/bin"), testenv.Path(t, ".tools/py/bin"), os.Getenv("PATH")}, ":"),
		"QUOTAWEIR_HTTP="+sh.addr("8080"), "QUOTAWEIR_GRPC="+sh.addr("8081"), "QUOTAWEIR_STORE_TIMEOUT=10s")
	in, err := cmd.StdinPipe()
	sh.must(err)
	out, err := cmd.StdoutPipe()
	sh.must(err)
	sh.must(cmd.Start())
	t.Cleanup(func() {
		_ = in.Close()
		_ = cmd.Wait() // it kills itself
	})
	sh.group, sh.in, sh.out = cmd.Process.Pid, in, bufio.NewReader(out)
	sh.ask(`trap 'kill -KILL -- -$$' EXIT; echo`)
	return sh
}

func (sh *shell) must(err error) {
	sh.t.Helper()
	if err != nil {
		sh.t.Fatal(err)
	}
}

func (sh *shell) save(name, text string) {
	sh.must(os.WriteFile(filepath.Join(sh.dir, name), []byte(text), 0o600))
}

func (sh *shell) read(name string) string {
	data, err := fs.ReadFile(os.DirFS(sh.dir), name)
	sh.must(err)
	return string(data)
}

// addr returns the address that stands for a port of the manual.
func (sh *shell) addr(written string) string {
	if sh.ports[written] == "" && written == "6379" {
		_, sh.ports[written], _ = net.SplitHostPort(testenv.StartRedis(sh.t).Addr)
	} else if sh.ports[written] == "" {
		sh.ports[written] = strconv.Itoa(testenv.FreePort(sh.t))
	}
	return net.JoinHostPort("127.0.0.1", sh.ports[written])
}

func (sh *shell) freePorts(text string) string {
	return writtenPort.ReplaceAllStringFunc(text, func(found string) string {
		m := writtenPort.FindStringSubmatch(found)
		sh.addr(m[2])
		return m[1] + sh.ports[m[2]]
	})
}

// adapt points a command, and the example files that it names, at this test's own servers.
func (sh *shell) adapt(command string) string {
	for _, tool := range regexp.MustCompile(`\b(curl|jq|openssl|envoy|helm|python3?|redis-cli) `).FindAllStringSubmatch(command, -1) {
		testenv.Need(sh.t, tool[1])
	}
	for _, name := range regexp.MustCompile(`examples/\S+/(envoy\S*\.yaml|\w+\.py)`).FindAllString(command, -1) {
		sh.save(name, envoyTimeout.ReplaceAllString(sh.freePorts(testenv.Read(sh.t, name)), "${1}65s"))
	}
	command = regexp.MustCompile(`postgres:///quotaweir|"\$DATABASE_URL"`).ReplaceAllStringFunc(command, func(string) string {
		return "'" + strings.Replace(testenv.PostgresURL(sh.t), "127.0.0.1:", "127.0.0.1':'", 1) + "'" // hidden from freePorts
	})
	return sh.freePorts(strings.NewReplacer(
		"envoy -c ", "envoy --disable-hot-restart --concurrency 1 -c ",
		"redis-cli ", "redis-cli -e -u redis://127.0.0.1:6379 ",
		"go run ./examples/budgets/provider", "go -C '"+testenv.Path(sh.t, ".")+"' run ./examples/budgets/provider -listen 127.0.0.1:9000",
		// With no cluster, Helm only renders, which checks every flag and value.
		"helm install ", "helm template ",
		"helm upgrade ", "helm template ",
		"--reuse-values", "--set-file policy=examples/demo/demo.yaml",
	).Replace(command))
}

// follow does one step of a page.
func (sh *shell) follow(s step) {
	command := s.command
	if strings.HasPrefix(command, "make run") {
		command = regexp.MustCompile(`\nrun:.*\n\tbin/(.*)`).FindStringSubmatch(testenv.Read(sh.t, "Makefile"))[1]
	}
	for prefix, port := range servers {
		if strings.HasPrefix(command, prefix) {
			if m := regexp.MustCompile(`--http \S+:(\d+)`).FindStringSubmatch(command); m != nil {
				port = m[1]
			}
			sh.serve(sh.adapt(strings.TrimSuffix(command, " &")), port)
			return
		}
	}
	if reachesOut.MatchString(command) {
		sh.t.Fatalf("%s\ncould change more than this test's own files: add it to notRun", command)
	}
	if !s.checked {
		command = strings.ReplaceAll(command, "curl -s ", "curl -s --fail-with-body ")
	}
	if out := sh.run(sh.adapt(command)); s.checked && !s.prints(out) {
		sh.t.Errorf("%s\nprinted:\n%s\nbut the page shows:\n%s", s.command, out, s.shown)
	}
}

// serve starts a server in place of any that has its port, and waits until it listens.
func (sh *shell) serve(command, port string) {
	addr, log := sh.addr(port), "log."+port
	if pid := sh.serving[addr]; pid != "" {
		sh.ask(fmt.Sprintf("kill -KILL %s; wait %[1]s; echo", pid))
	}
	pid := sh.ask(fmt.Sprintf(": >%s; { exec %s\n} >%[1]s 2>&1 </dev/null & echo $!", log, command))
	sh.serving[addr] = pid
	testenv.Eventually(sh.t, command, func() bool {
		if sh.ask("kill -0 "+pid+"; echo $?") != "0" {
			sh.t.Fatalf("%s\nended:\n%s", command, sh.read(log))
		}
		return launch.Listens(addr)()
	})
}

// run returns what a command prints. The command must exit 0.
func (sh *shell) run(command string) string {
	status := sh.ask(fmt.Sprintf("{ %s\n} >printed 2>&1 </dev/null; echo $?", command))
	out := sh.read("printed")
	if status != "0" {
		sh.t.Fatalf("%s\nexited %s:\n%s", command, status, out)
	}
	return out
}

// ask sends a script that prints one line, and returns the line.
func (sh *shell) ask(script string) string {
	_, err := fmt.Fprintln(sh.in, script)
	sh.must(err)
	answer := make(chan string, 1)
	go func() {
		line, _ := sh.out.ReadString('\n')
		answer <- strings.TrimSpace(line)
	}()
	select {
	case line := <-answer:
		return line
	case <-time.After(3 * time.Minute):
		_ = syscall.Kill(-sh.group, syscall.SIGKILL)
		sh.t.Fatalf("no end to: %s", script)
		return ""
	}
}
