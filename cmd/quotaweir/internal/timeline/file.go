// Package timeline runs a policy's test files: steps of checks and reports on
// the real engine, under a simulated clock.
package timeline

import (
	"errors"
	"path/filepath"
	"time"

	"github.com/quotaweir/quotaweir/internal/yamldoc"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/store"
)

// File is a loaded test file.
type File struct {
	Policy *policy.Set
	Tests  []*Test
}

// Test is one timeline. It starts with empty counters.
type Test struct {
	Name string

	file     string
	policy   *policy.Set
	accounts []store.Entry
	steps    []step
}

type node = yamldoc.Node

type loader struct {
	yamldoc.Reader
	policy *policy.Set // nil if it did not load
}

// Load reads a test file and the policy that it names. Its error is
// [policy.Problems], with those of both.
func Load(path string) (*File, error) {
	l := &loader{Reader: yamldoc.Reader{File: path}}
	var (
		file     File
		problems policy.Problems
	)
	if root := l.root(); root != nil {
		f := l.Fields(root, "policy", "tenants", "tests")
		l.policy, problems = l.loadPolicy(root, f["policy"])
		file = File{Policy: l.policy, Tests: l.tests(root, f)}
	}
	for _, p := range l.Errors() {
		problems = append(problems, policy.Problem(p))
	}
	if len(problems) > 0 {
		return nil, problems
	}
	return &file, nil
}

func (l *loader) root() *node {
	data, err := yamldoc.ReadFile(l.File)
	if err != nil {
		l.Errorf(nil, "%v", err)
		return nil
	}
	switch docs := l.Parse(data); {
	case l.Failures() > 0:
	case len(docs) != 1:
		l.Errorf(nil, "a test file is one document, with the keys policy and tests")
	case docs[0].Root.Get("domain") != nil && docs[0].Root.Get("tests") == nil:
		l.Errorf(nil, "this is a policy, not a test file, which has the keys policy and tests")
	default:
		return docs[0].Root
	}
	return nil
}

func (l *loader) loadPolicy(root, n *node) (*policy.Set, policy.Problems) {
	paths := l.Texts(n)
	if len(paths) == 0 {
		l.Errorf(root, "a test file needs a policy: its file or folder, relative to this one")
		return nil, nil
	}
	for i, path := range paths {
		if !filepath.IsAbs(path) {
			paths[i] = filepath.Join(filepath.Dir(l.File), path)
		}
	}
	set, err := policy.Load(paths...)
	problems, _ := errors.AsType[policy.Problems](err)
	return set, problems
}

func (l *loader) tests(root *node, top yamldoc.Fields) (tests []*Test) {
	shared, items := l.tenants(top["tenants"]), l.List(top["tests"])
	if len(items) == 0 {
		l.Errorf(root, "there are no tests")
	}
	lines := map[string]int{}
	for _, item := range items {
		f := l.Fields(item, "name", "tenants", "steps")
		t := &Test{Name: l.Text(f["name"]), file: l.File, policy: l.policy}
		if line, ok := lines[t.Name]; f["name"] == nil {
			l.Errorf(item, "a test needs a name")
		} else if ok {
			l.Errorf(f["name"], "there is already a test named %q, on line %d", t.Name, line)
		}
		lines[t.Name] = item.Line
		// A later entry replaces an earlier one, so a test's own tenants win.
		t.accounts = append(append(t.accounts, shared...), l.tenants(f["tenants"])...)
		t.steps = l.steps(item, f["steps"])
		tests = append(tests, t)
	}
	return tests
}

// time reads an instant. A date alone is its midnight in UTC.
func (l *loader) time(n *node) time.Time {
	text := l.Text(n)
	for _, layout := range []string{time.RFC3339Nano, "2006-01-02T15:04:05Z0700", "2006-01-02 15:04:05Z07:00", time.DateOnly} {
		if t, err := time.Parse(layout, text); err == nil && t.Year() >= 1971 && t.Year() < 2200 {
			return t.UTC()
		}
	}
	if text != "" {
		l.Errorf(n, "%s: %q is not a time with its zone from 1971 to 2199, such as 2026-01-15T10:30:00Z", n.Name, text)
	}
	return time.Time{}
}
