package manual

import (
	"encoding/json"
	"fmt"
	"regexp"
	"strings"
	"testing"

	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

// given has the commands for what a page's prose tells the reader to have.
var given = map[string][]string{
	"docs/budgets.md":    {"quotaweir serve --policy examples/budgets/budgets.yaml"},
	"docs/clients.md":    {"make run"},
	"docs/migrating.md":  {"mkdir config; echo '{domain: old, descriptors: [{key: user, rate_limit: {unit: hour, requests_per_unit: 5}}]}' > config/old.yaml"},
	"docs/operations.md": {"export QUOTAWEIR_ADMIN_TOKEN=change-me", "quotaweir serve --policy shop.yaml"},
	"docs/statements.md": {
		"export QUOTAWEIR_ADMIN_TOKEN=change-me", `quotaweir serve --policy examples/projects/projects.yaml --postgres "$DATABASE_URL"`,
	},
}

// policyFrom names the page whose policy another uses.
var policyFrom = map[string]string{"docs/operations.md": "docs/api.md"}

func TestPagesWork(t *testing.T) {
	testenv.AwayFromTheHour(t)
	eachPage(t, func(t *testing.T, name string, p page) {
		sh := newShell(t)
		if other, ok := policyFrom[name]; ok {
			savePolicies(sh, readPage(t, other))
		}
		savePolicies(sh, p)
		for _, command := range given[name] {
			sh.follow(step{command: command})
		}
		for _, b := range p.blocks {
			switch b.language {
			case "sh", "console":
				steps := b.steps()
				if len(steps) == 0 {
					t.Errorf("no command in:\n%s", b.text)
				}
				for _, s := range steps {
					if !checkInstead(t, s) {
						sh.follow(s)
					}
				}
			case "json":
				if !json.Valid([]byte(b.text)) {
					t.Errorf("not JSON:\n%s", b.text)
				}
			case "yaml": // saved above
			case "go", "sql", "text": // excerpts and pictures, which nothing here runs
			default:
				t.Errorf("a block in the language %q would go unchecked:\n%s", b.language, b.text)
			}
		}
	})
}

func savePolicies(sh *shell, p page) {
	for i, b := range p.blocks {
		if b.language != "yaml" {
			continue
		}
		name := fmt.Sprintf("block%d.yaml", i)
		if m := regexp.MustCompile(`^# (\S+\.yaml)\n`).FindStringSubmatch(b.text); m != nil {
			name = m[1]
		}
		sh.save(name, b.text)
		if strings.HasSuffix(name, ".test.yaml") {
			sh.run("quotaweir test " + name)
		} else {
			sh.run("quotaweir validate --strict " + name)
		}
	}
}
