package policy_test

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/quotaweir/quotaweir/policy"
)

const issuerKeys = "jwks_url: 'https://id.example', audience: us"

func TestRevoked(t *testing.T) {
	const list = `{jti: [a, b, a], tid: 12345678901234567890, org.id: [x], groups: [banned], domain: evil.example, sub: , n: [7.0, 8, '9.0']}`
	t.Chdir(t.TempDir())
	write(t, "inline/p.yaml", "domain: d\njwt: {"+issuerKeys+", revoked: "+list+"}")
	// The list is read before the policy, and looks like one.
	write(t, "named/a.yaml", list)
	write(t, "named/p.yaml", "domain: d\njwt: {"+issuerKeys+", revoked: a.yaml}")
	for _, folder := range []string{"inline", "named"} {
		set, err := policy.Load(folder)
		if err != nil || len(set.Domains()) != 1 || len(set.Warnings()) != 0 {
			t.Fatalf("%s: %v", folder, err)
		}
		for text, want := range map[string]bool{
			`{"jti": "b"}`: true, `{"jti": "B"}`: false, `{"jti": "a,b"}`: false, `{"sub": "a"}`: false, `{"sub": ""}`: false, `{}`: false,
			`{"tid": 12345678901234567890}`: true, `{"tid": 12345678901234567891}`: false, `{"org": {"id": "x"}}`: true,
			`{"n": 7}`: true, `{"n": 8.00}`: true, `{"n": 8.01}`: false, `{"n": 80}`: false, `{"n": "9"}`: false,
			`{"groups": ["staff", "banned"]}`: true, `{"groups": ["staff"]}`: false, `{"domain": "evil.example"}`: true,
		} {
			var claims map[string]any
			decoder := json.NewDecoder(strings.NewReader(text))
			if decoder.UseNumber(); decoder.Decode(&claims) != nil || set.Domain("d").Revokes(claims) != want {
				t.Errorf("%s: %s is revoked: want %t", folder, text, want)
			}
		}
	}
}

func TestFaultsOfARevokedFileAreNamed(t *testing.T) {
	t.Chdir(t.TempDir())
	write(t, "p/p.yaml", "domain: d\njwt: {"+issuerKeys+", revoked: gone.yaml}")
	if _, err := policy.Load("p"); err == nil || !strings.Contains(err.Error(), "revoked: p/gone.yaml: no such file") {
		t.Errorf("got %v", err)
	}
	write(t, "p/gone.yaml", "")
	if set, err := policy.Load("p"); err != nil || !strings.Contains(set.Warnings().Error(), "p/gone.yaml: the file is empty") {
		t.Errorf("an empty file gives no warning: %v", err)
	}
	for text, want := range map[string]string{
		"# none yet\n":     "",
		"- a\n":            "p/gone.yaml:1:1: the document: expected a mapping of keys to values, not a list",
		"jti: [a, {b: c}]": "p/gone.yaml:1:10: jti: expected a single value, not a mapping",
	} {
		write(t, "p/gone.yaml", text)
		if _, err := policy.Load("p"); (err == nil) != (want == "") || (err != nil && err.Error() != want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func TestAnIssuersKeysWantAnAudience(t *testing.T) {
	set, err := policy.Parse("p.yaml", []byte("domain: d\njwt: {jwks_url: 'https://id.example', issuer: them}"))
	if err != nil || len(set.Warnings()) != 1 || !strings.Contains(set.Warnings().Error(), "p.yaml:2:17: with no audience") {
		t.Errorf("got %v, %v", set, err)
	}
}
