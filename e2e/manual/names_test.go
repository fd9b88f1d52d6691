package manual

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

// notRun lists the commands that are too slow for a test, or need a cluster, a
// container engine or the network. Each check gets the step and its words.
var notRun = []struct {
	pattern string
	check   func(t *testing.T, s step, words []string)
}{
	{`^make (test|lint|demo|demo-full|bench|dist)\b`, checkMake},
	{`^go test .*-bench |^QUOTAWEIR_PEER=`, checkGoTest},
	{`^docker build -t \S+ \. && docker push \S+$`, func(t *testing.T, _ step, _ []string) { mustHold(t, "Dockerfile", "FROM ") }},
	{`^helm test \S+$`, func(t *testing.T, _ step, _ []string) {
		mustHold(t, "charts/quotaweir/templates/tests/ready.yaml", "helm.sh/hook")
	}},
	{`^go mod (edit|tidy) `, func(t *testing.T, s step, _ []string) {
		for _, module := range regexp.MustCompile(`github\.com/[\w/]+`).FindAllString(s.command, -1) {
			mustHold(t, "go.mod", "module "+module+"\n")
		}
	}},
	{`^pip install `, func(t *testing.T, _ step, words []string) {
		for _, name := range words[2:] {
			mustHold(t, "tools/requirements.txt", name+"==")
		}
	}},
	// The example's own test runs it.
	{`^go run ./examples/embedded$`, func(t *testing.T, s step, _ []string) {
		mustHold(t, "examples/embedded/main_test.go", strings.ReplaceAll("Output:\n"+strings.TrimSpace(s.shown), "\n", "\n\t// ")+"\n}")
	}},
}

func checkInstead(t *testing.T, s step) (listed bool) {
	for _, kind := range notRun {
		if regexp.MustCompile(kind.pattern).MatchString(s.command) {
			command, _, _ := strings.Cut(s.command, " #")
			kind.check(t, s, strings.Fields(command))
			return true
		}
	}
	return false
}

func mustHold(t *testing.T, file, text string) {
	t.Helper()
	if !strings.Contains(testenv.Read(t, file), text) {
		t.Errorf("%s lacks %q", file, text)
	}
}

func checkMake(t *testing.T, _ step, words []string) {
	for _, word := range words[1:] {
		if variable, _, ok := strings.Cut(word, "="); ok {
			mustHold(t, "Makefile", "$("+variable+")")
		} else if word != `\` {
			mustHold(t, "Makefile", "\n"+word+":")
		}
	}
}

// checkGoTest looks for each benchmark, or else test, in the package: go test passes when a name matches nothing.
func checkGoTest(t *testing.T, s step, words []string) {
	pkg := slices.IndexFunc(words, func(word string) bool { return strings.HasPrefix(word, "./") })
	flag := slices.Index(words, "-bench")
	if flag < 0 {
		flag = slices.Index(words, "-run")
	}
	if pkg < 0 || flag < 0 {
		t.Fatalf("%s names no package or no test", s.command)
	}
	files, _ := filepath.Glob(testenv.Path(t, words[pkg]+"/*_test.go"))
	var functions []string
	for _, file := range files {
		source, err := os.ReadFile(file)
		if err != nil {
			t.Fatal(err)
		}
		for _, m := range regexp.MustCompile(`(?m)^func (\w+)\(\w+ \*testing\.([BT])\)`).FindAllStringSubmatch(string(source), -1) {
			if (m[2] == "B") == (words[flag] == "-bench") {
				functions = append(functions, m[1])
			}
		}
	}
	top, _, _ := strings.Cut(strings.Trim(words[flag+1], `'"`), "/")
	for name := range strings.SplitSeq(top, "|") {
		if !slices.ContainsFunc(functions, regexp.MustCompile(name).MatchString) {
			t.Errorf("%s: nothing in %s matches %s", s.command, words[pkg], name)
		}
	}
}

func checkQuotaweir(t *testing.T, s step, words []string) {
	subcommand := strings.Fields(regexp.MustCompile(`^quotaweir( [a-z][a-z-]*\b)*`).FindString(s.command))[1:]
	help, err := exec.CommandContext(t.Context(), testenv.Binary(t), append(subcommand, "--help")...).CombinedOutput()
	if err != nil {
		t.Errorf("%s: %v\n%s", s.command, err, help)
	}
	for _, word := range words {
		if flag, _, _ := strings.Cut(word, "="); strings.HasPrefix(flag, "--") && !regexp.MustCompile(flag+`[= ]`).Match(help) {
			t.Errorf("%s: there is no flag %s", s.command, flag)
		}
	}
}

func TestProseNamesRealCommands(t *testing.T) {
	checks := map[string]func(*testing.T, step, []string){"make": checkMake, "quotaweir": checkQuotaweir}
	eachPage(t, func(t *testing.T, _ string, p page) {
		for _, span := range regexp.MustCompile("`([^`]+)`").FindAllStringSubmatch(p.prose, -1) {
			s, words := step{command: span[1]}, strings.Fields(span[1])
			if len(words) > 1 && checks[words[0]] != nil {
				checks[words[0]](t, s, words)
			} else {
				checkInstead(t, s)
			}
		}
	})
}
