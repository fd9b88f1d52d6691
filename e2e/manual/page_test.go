package manual

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

var fence = regexp.MustCompile("(?ms)^ *```(\\w*)\n(.*?)^ *```$")

type block struct{ language, text string }

type page struct {
	prose  string
	blocks []block
}

func readPage(t *testing.T, name string) page {
	t.Helper()
	text := testenv.Read(t, name)
	p := page{prose: fence.ReplaceAllString(text, "")}
	for _, m := range fence.FindAllStringSubmatch(text, -1) {
		p.blocks = append(p.blocks, block{m[1], m[2]})
	}
	if strings.Contains(p.prose, "```") {
		t.Fatalf("%s has a block that is not closed, or has more than a language after its fence", name)
	}
	return p
}

func eachPage(t *testing.T, test func(t *testing.T, name string, p page)) {
	root := os.DirFS(testenv.Path(t, "."))
	for _, pattern := range []string{"README.md", "docs/*.md", "examples/*/README.md"} {
		names, _ := fs.Glob(root, pattern)
		if len(names) == 0 {
			t.Fatalf("no page matches %s", pattern)
		}
		for _, name := range names {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				test(t, name, readPage(t, name))
			})
		}
	}
}

// step is a command and, if the page shows it, what the command prints.
type step struct {
	command, shown string
	checked        bool
}

func (b block) steps() (steps []step) {
	if b.language == "console" {
		for _, text := range strings.Split("\n"+b.text, "\n$ ")[1:] {
			command, shown, _ := strings.Cut(text, "\n")
			for strings.HasSuffix(command, `\`) {
				var more string
				more, shown, _ = strings.Cut(shown, "\n")
				command += "\n" + more
			}
			steps = append(steps, step{command, shown, true})
		}
		return steps
	}
	for line := range strings.SplitSeq(b.text, "\n") {
		switch {
		case line == "" || line[0] == '#':
		case len(steps) > 0 && (line[0] == ' ' || strings.HasPrefix(line, "done")):
			steps[len(steps)-1].command += "\n" + line
		default:
			steps = append(steps, step{command: line})
		}
	}
	return steps
}

// prints says whether out is what the page shows. Indents do not count, since uniq's differ between systems.
func (s step) prints(out string) bool {
	trim := func(text string) string {
		return regexp.MustCompile(`(?m)^ +|[ \r]+$`).ReplaceAllString(strings.TrimSpace(text), "")
	}
	return regexp.MustCompile("(?s)^" + strings.ReplaceAll(regexp.QuoteMeta(trim(s.shown)), "…", ".*") + "$").MatchString(trim(out))
}

func TestLinksResolve(t *testing.T) {
	eachPage(t, func(t *testing.T, name string, p page) {
		for _, link := range regexp.MustCompile(`\]\(([^):#]*)(?:#([^)]*))?\)`).FindAllStringSubmatch(p.prose, -1) {
			target := name
			if link[1] != "" {
				target = filepath.Join(filepath.Dir(name), link[1])
			}
			if _, err := os.Stat(testenv.Path(t, target)); err != nil {
				t.Errorf("%s: %v", link[0], err)
			} else if link[2] != "" && !hasHeading(readPage(t, target), link[2]) {
				t.Errorf("%s: %s has no such heading", link[0], target)
			}
		}
	})
}

func hasHeading(p page, anchor string) bool {
	for _, heading := range regexp.MustCompile(`(?m)^#+ (.*)`).FindAllStringSubmatch(p.prose, -1) {
		words := regexp.MustCompile(`[^\w -]`).ReplaceAllString(strings.ToLower(heading[1]), "")
		if strings.ReplaceAll(words, " ", "-") == anchor {
			return true
		}
	}
	return false
}
