package policy_test

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/quotaweir/quotaweir/policy"
)

var update = flag.Bool("update", false, "rewrite testdata/problems/*.want")

var shipped = []string{"meter", "budgets", "free-tier", "projects", "shapes"}

func shippedPath(name string) string { return filepath.Join("..", "examples", name, name+".yaml") }

// Each file of testdata/problems has its errors, or if it loads its warnings, in a .want beside it.
func TestProblems(t *testing.T) {
	t.Chdir("testdata/problems")
	files, _ := filepath.Glob("*.yaml")
	if len(files) == 0 {
		t.Fatal("no files")
	}
	for _, file := range files {
		var got string
		if set, err := policy.Load(file); err != nil {
			got = "errors:\n" + err.Error() + "\n"
		} else {
			got = "warnings:\n" + set.Warnings().Error() + "\n"
		}
		wantFile := strings.TrimSuffix(file, "yaml") + "want"
		if *update {
			write(t, wantFile, got)
		}
		if want, _ := os.ReadFile(wantFile); got != string(want) {
			t.Errorf("%s gave %s\nwant %s", file, got, want)
		}
	}
}

func write(t *testing.T, path, text string) {
	t.Helper()
	if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, []byte(text), 0o644)); err != nil {
		t.Fatal(err)
	}
}

func TestShippedPoliciesHaveNoWarnings(t *testing.T) {
	for _, name := range shipped {
		if set, err := policy.Load(shippedPath(name)); err != nil {
			t.Error(err)
		} else if w := set.Warnings(); len(w) > 0 {
			t.Error(w)
		}
	}
}

func TestOtherFormsLoadAsTheCleanOne(t *testing.T) {
	const clean = "domain: café\nmessage: \"a/b 🙂\"\nlimits:\n  - name: a\n    quota: 10000\n    per: hour\n"
	utf16 := func(order unicode.Endianness, bom unicode.BOMPolicy) string {
		text, _ := unicode.UTF16(order, bom).NewEncoder().String(strings.ReplaceAll(clean, "\n", "\r\n"))
		return text
	}
	forms := []string{
		clean, "\ufeff" + clean, "---\n" + clean + "---\n", "%YAML 1.1\n---\n" + clean + "...\n", strings.TrimSpace(clean),
		utf16(unicode.LittleEndian, unicode.UseBOM), utf16(unicode.BigEndian, unicode.UseBOM),
		utf16(unicode.LittleEndian, unicode.IgnoreBOM), utf16(unicode.BigEndian, unicode.IgnoreBOM),
		"\t{\n\t\"domain\":\"caf\\u00e9\",\"message\":\"a\\/b \\ud83d\\ude42\",\"limits\":[{\"name\":\"a\",\"quota\":1e4,\"per\":\"hour\"}]}",
		strings.Replace(clean, "name: a", "<<: [{name: a, quota: 1}, {name: b, per: day}]", 1),
	}
	for old, spellings := range map[string][]string{
		"\n":    {"\r\n", "\r", "  \n\n"},
		"hour":  {"Hour", "hours", "HOURS", "1h", "60m", "3600s", "1 hour", "'hour '", "0.5h30m"},
		"10000": {"10_000", `"10000"`, "1e4", "10000.0", "+10000", "10 * 1000"},
	} {
		for _, spelling := range spellings {
			forms = append(forms, strings.ReplaceAll(clean, old, spelling))
		}
	}
	for _, form := range forms {
		set, err := policy.Parse("p.yaml", []byte(form))
		if err != nil {
			t.Errorf("%q: %v", form, err)
			continue
		}
		d := set.Domain("")
		l := d.Limits[0]
		terms, _ := l.Terms(&policy.Input{}, nil)
		if got := fmt.Sprintln(d.Name, d.Message, l.Name, terms.Size, l.Period); got != "café a/b 🙂 a 10000 3600s\n" {
			t.Errorf("%q loaded as %s", form, got)
		}
	}
}

func TestSettings(t *testing.T) {
	d := domain(t, "limits: []")
	if !d.Enabled || d.Shadow || d.Tree || d.DelayByProxy || d.MaxDelay != time.Minute || d.Headers != policy.QuotaHeaders ||
		d.OnStoreError != policy.StoreErrorAllow || d.JWT != nil || d.AccessKeys != nil || d.Plan("") != nil {
		t.Errorf("defaults: %+v", d)
	}
	d = domain(t, `
enabled: no
shadow: true
delay_by: proxy
max_delay: 5s
on_store_error: local
headers: [ratelimit, ietf]
private: ip
jwt: {jwks_url: "https://id.example/keys", issuer: me, audience: you, require_exp: true, invalid: deny}
access_keys: {header: X-Key, required: true}
plans: [{name: free, max_keys: 2, values: {units: 0.5}}, {name: pro, features: [exports]}]
limits: [{name: a, concurrency: 1, record: true}]`)
	l := d.Limits[0]
	got := fmt.Sprintln(d.Enabled, d.DelayByProxy, d.MaxDelay, d.OnStoreError, d.Headers == policy.RateLimitHeaders|policy.IETFHeaders, d.Private,
		*d.JWT, *d.AccessKeys, *d.Plan(""), d.Plan("pro").Features, d.Plan("gold") == nil, l.Shadow, l.Record, l.Shape, l.Meter, l.Lease)
	want := "false true 5s local true [ip] {[] https://id.example/keys me you true true} {x-key true} {free 2 map[units:0.5] []} [exports] true true true concurrency slots 5m0s\n"
	if got != want {
		t.Errorf("got  %swant %s", got, want)
	}
}

func TestLoadFolder(t *testing.T) {
	key, err := os.ReadFile("../examples/free-tier/free-tier.pub")
	if err != nil {
		t.Fatal(err)
	}
	t.Chdir(t.TempDir())
	write(t, "p/..2026/z.yaml", "# first\ndomain: z\njwt: {keys: key.pub}\n---\ndomain: a\n")
	write(t, "p/key.pub", string(key))
	write(t, "p/team/b.JSON", `{"domain": "b"}`)
	write(t, "p/jwks.json", `{"keys": [{"kty": "EC"}]}`)
	for _, other := range []string{"p/z.test.yaml", "p/.z.yaml", "p/README.md", "p/z.yaml~", "empty/README.md"} {
		write(t, other, "not a policy")
	}
	if err := errors.Join(os.Symlink("..2026", "p/..data"), os.Symlink("..data/z.yaml", "p/z.yaml"), os.Symlink("..", "p/team/up")); err != nil {
		t.Fatal(err)
	}
	set, err := policy.Load("p", "./p/z.yaml")
	if err != nil {
		t.Fatal(err)
	}
	var sources []string
	for _, d := range set.Domains() {
		sources = append(sources, d.Source)
	}
	if want := []string{"---\ndomain: a\n", `{"domain": "b"}`, "# first\ndomain: z\njwt: {keys: key.pub}\n"}; !slices.Equal(sources, want) {
		t.Errorf("sources: %q", sources)
	}
	if got := fmt.Sprint(set.Files()); got != "[p/jwks.json p/team/b.JSON p/z.yaml p/key.pub]" || !bytes.Equal(set.Domain("z").JWT.Keys, key) {
		t.Errorf("files: %s", got)
	}
	if set.Domain("") != nil || set.Domain("c") != nil {
		t.Error("found a domain that was not named")
	}

	write(t, "twin.yaml", "domain: b")
	write(t, "huge.yaml", strings.Repeat("#", 16<<20+1))
	_, err = policy.Load("p", "twin.yaml", "empty", "gone", "huge.yaml")
	want := `empty: the folder has no .yaml, .yml or .json file
gone: no such file or directory
huge.yaml: the file is larger than 16 MiB
twin.yaml:1:9: the domain "b" is also at p/team/b.JSON:1`
	if problems, _ := errors.AsType[policy.Problems](err); problems.Error() != want {
		t.Errorf("got\n%v\nwant\n%s", err, want)
	}
}

func TestForHost(t *testing.T) {
	const hosted = `{domain: wide, hosts: "*.example"}
--- {domain: narrow, hosts: ["*.api.example", "::1"]}
--- {domain: exact, hosts: A.api.example}
--- {domain: tree, descriptors: []}
--- {domain: rest, limits: []}`
	set, err := policy.Parse("p.yaml", []byte(hosted))
	if err != nil {
		t.Fatal(err)
	}
	for host, want := range map[string]string{
		"a.example": "wide", "b.api.example": "narrow", "a.API.example.:443": "exact", "[::1]:80": "narrow", "example": "rest", "": "rest",
	} {
		if got := set.ForHost(host).Name; got != want {
			t.Errorf("%q: got %s, want %s", host, got, want)
		}
	}
	if set, _ = policy.Parse("p.yaml", []byte(hosted+"\n--- {domain: more, limits: []}")); set.ForHost("other") != nil {
		t.Error("one of two domains with no hosts claimed a request")
	}
}

// Whatever loads must also be safe to use.
func FuzzParse(f *testing.F) {
	seeds, _ := filepath.Glob("testdata/*/*.yaml")
	for _, name := range shipped {
		seeds = append(seeds, shippedPath(name))
	}
	for _, path := range seeds {
		data, err := os.ReadFile(path)
		if err != nil {
			f.Fatal(err)
		}
		f.Add(data)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		// A key file could be anything on this machine.
		if bytes.Contains(data, []byte("jwt")) {
			data = bytes.ReplaceAll(data, []byte("keys"), []byte("jwks_url"))
		}
		set, err := policy.Parse("fuzz.yaml", data)
		if err != nil {
			if problems, _ := errors.AsType[policy.Problems](err); len(problems) == 0 {
				t.Fatalf("an error with no problems: %v", err)
			}
			return
		}
		for _, d := range set.Domains() {
			exercise(t, d)
		}
	})
}

func exercise(t *testing.T, d *policy.Domain) {
	raw, _ := d.FromHTTP(&policy.HTTPRequest{Target: "/v1/a?lens=a", Body: []byte(`{"model":"a"}`), Header: func(string) string { return "7" }})
	d.MayNeedBody(raw)
	selected(d, raw, map[string]any{"tid": "a"})
	in := &policy.Input{Attributes: raw}
	for _, l := range d.Limits {
		d.Why(l, in)
		if a, _, _ := d.Amount(l.Meter, in); a < 0 {
			t.Fatalf("%s costs %v", l.Name, a)
		}
		if terms, err := l.Terms(in, nil); err == nil && terms.Until(len(terms.Bands)-1) < terms.Size {
			t.Fatalf("%s has the terms %+v", l.Name, terms)
		}
		now := time.Unix(1_800_000_000, 0)
		if start, end := l.Period.Window(now, policy.Cycle{}); l.Shape != policy.Concurrency && (start.After(now) || !end.After(now)) {
			t.Fatalf("%s has the window %v to %v", l.Name, start, end)
		}
	}
}
