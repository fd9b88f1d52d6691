package policy

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"slices"

	"github.com/quotaweir/quotaweir/internal/yamldoc"
)

// Load compiles files, and the YAML and JSON files in and below folders, less *.test.yaml,
// names that begin with a dot, and files that a policy names. Its error is [Problems].
func Load(paths ...string) (*Set, error) {
	if len(paths) == 0 {
		return nil, Problems{{File: "policy", Message: "no file or folder was given"}}
	}
	// Only compiling tells which files are named, and nothing in their shape tells them from a policy.
	l := loadExcept(paths, nil)
	if slices.ContainsFunc(l.named, func(file string) bool { return l.wasRead[realPath(file)] }) {
		l = loadExcept(paths, l.named)
	}
	return l.finish()
}

func loadExcept(paths, except []string) *loader {
	l := newLoader()
	skipped, seen := map[string]bool{}, map[string]bool{}
	for _, file := range except {
		skipped[realPath(file)] = true
	}
	for _, path := range paths {
		l.File = path
		files, err := yamldoc.Files(path)
		if err == nil && len(files) == 0 {
			err = errors.New("the folder has no .yaml, .yml or .json file")
		}
		if err != nil {
			l.Errorf(nil, "%v", err)
		}
		for _, file := range files {
			if abs, _ := filepath.Abs(file); !seen[abs] && !skipped[realPath(file)] {
				seen[abs], l.wasRead[realPath(file)] = true, true
				l.read(file)
			}
		}
	}
	return l
}

// realPath is the same for each way to name a file.
func realPath(file string) string {
	abs, _ := filepath.Abs(file)
	resolved, _ := filepath.EvalSymlinks(abs)
	return cmp.Or(resolved, abs)
}

// Parse compiles the content of one file. name is for messages, and for finding
// the files that it names, which are relative to it. Its error is [Problems].
func Parse(name string, data []byte) (*Set, error) {
	l := newLoader()
	l.File = name
	l.parse(data)
	return l.finish()
}

// loader gathers the domains of a Set, and what must be unique among them.
type loader struct {
	yamldoc.Reader
	set             *Set
	domains, hosts  map[string]string // where each was first given
	hostlessDomains []*Domain
	wasRead         map[string]bool // as policies, by realPath
	named           []string        // by a policy in another file
}

func newLoader() *loader {
	return &loader{
		set: &Set{byName: map[string]*Domain{}}, domains: map[string]string{}, hosts: map[string]string{}, wasRead: map[string]bool{},
	}
}

func (l *loader) read(file string) {
	l.File = file
	data, err := yamldoc.ReadFile(file)
	if err != nil {
		l.Errorf(nil, "%v", err)
		return
	}
	l.set.files = append(l.set.files, file)
	l.parse(data)
}

func (l *loader) parse(data []byte) {
	before := l.Failures()
	docs := l.Parse(data)
	if len(docs) == 0 && l.Failures() == before {
		l.Errorf(&node{Line: 1, Column: 1}, "the file is empty: a policy needs at least a domain")
	}
	for i, doc := range docs {
		switch root := doc.Root; {
		case isJWKS(root):
		case i > 0 && isTree(root) && isTree(docs[0].Root):
			l.Warnf(root, "this document is ignored, as envoyproxy/ratelimit reads only the first of a file")
		case root.Kind != yamldoc.Map:
			l.Errorf(root, "a policy must be a mapping with the keys domain and limits")
		default:
			c := newCompiler(&l.Reader, &Domain{Source: doc.Source, Enabled: true, MaxDelay: defaultMaxDelay})
			if isTree(root) {
				c.compileTree(root)
			} else {
				c.compileDomain(root)
			}
			l.add(c, root)
		}
	}
}

// isJWKS tells a key file that lies in a folder of policies.
func isJWKS(root *node) bool {
	keys := root.Get("keys")
	return len(root.Pairs) == 1 && keys != nil && len(keys.Items) > 0 && keys.Items[0].Get("kty") != nil
}

func (l *loader) add(c *compiler, root *node) {
	d := c.domain
	if d.Name != "" {
		l.claim(l.domains, "domain", d.Name, cmp.Or(root.Get("domain"), root))
	}
	for _, host := range c.hosts {
		l.claim(l.hosts, "host", host.name, host.at)
		l.set.byHost.Add(host.name, d)
	}
	if len(c.hosts) == 0 && !d.Tree {
		l.hostlessDomains = append(l.hostlessDomains, d)
	}
	for _, f := range d.files {
		if !slices.Contains(l.set.files, f.path) {
			l.set.files = append(l.set.files, f.path)
		}
		if realPath(f.path) != realPath(l.File) {
			l.named = append(l.named, f.path)
		}
	}
	l.set.domains, l.set.byName[d.Name] = append(l.set.domains, d), d
}

func (l *loader) claim(taken map[string]string, what, name string, at *node) {
	if first, ok := taken[name]; ok {
		l.Errorf(at, "the %s %q is also at %s", what, name, first)
		return
	}
	taken[name] = fmt.Sprintf("%s:%d", l.File, at.Line)
}

func (l *loader) finish() (*Set, error) {
	if len(l.set.domains) == 0 && l.Failures() == 0 {
		l.Errorf(nil, "this is a key set, and there is no policy")
	}
	if l.Failures() > 0 {
		return nil, problems(l.Errors())
	}
	slices.SortFunc(l.set.domains, func(a, b *Domain) int { return cmp.Compare(a.Name, b.Name) })
	if len(l.hostlessDomains) == 1 {
		l.set.hostless = l.hostlessDomains[0]
	}
	l.set.warnings = problems(l.Warnings())
	return l.set, nil
}
