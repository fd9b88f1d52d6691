package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// offline runs a command that needs no server, in the current folder.
func offline(t *testing.T, wantCode int, wantOutput string, args ...string) string {
	t.Helper()
	var out strings.Builder
	if code := run(t.Context(), args, streams{&out, &out}); code != wantCode || !strings.Contains(out.String(), wantOutput) {
		t.Errorf("%v: exit %d with\n%s\nwant exit %d with %q", args, code, &out, wantCode, wantOutput)
	}
	return strings.TrimSpace(out.String())
}

func savePolicyFile(t *testing.T, name, text string) {
	t.Helper()
	if err := os.WriteFile(name, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
}

func TestValidateCommand(t *testing.T) {
	t.Chdir(t.TempDir())
	savePolicyFile(t, "good.yaml", "domain: a\nlimits: [{name: l, quota: 1, per: day}]")
	savePolicyFile(t, "odd.yaml", "domain: b\nlimits: [{name: l, quota: 1, per: day, when: false}]")
	savePolicyFile(t, "bad.yaml", "domain: c\nlimits: [{name: l, qouta: 1, per: day}]")

	offline(t, 0, "ok  domain a, 1 limit\n", "validate", "good.yaml")
	offline(t, 0, "odd.yaml:2:10: warning: the limit l can never match", "validate", "good.yaml", "odd.yaml")
	offline(t, 1, "can never match", "validate", "--strict", "odd.yaml")
	offline(t, 1, `bad.yaml:2:20: unknown key "qouta"; did you mean "quota"?`, "validate", ".")
	offline(t, 1, "gone.yaml: no such file or directory", "validate", "gone.yaml")
}

func TestTestCommand(t *testing.T) {
	t.Chdir(t.TempDir())
	savePolicyFile(t, "p.yaml", "domain: a\nlimits: [{name: l, quota: 1, per: day}]")
	savePolicyFile(t, "p.test.yaml", `policy: p.yaml
tests:
  - {name: right, steps: [{check: {}, times: 2, expect: {allowed: 1}}]}
  - {name: wrong, steps: [{check: {}, times: 2, expect: {allowed: 2}}]}`)

	offline(t, 1, "ok    right\nFAIL  wrong\n", "test", "p.test.yaml")
	offline(t, 0, "1 passed, 0 failed", "test", "--run", "right", "p.test.yaml")
	offline(t, 1, `no test has "other" in its name`, "test", "--run", "other", "p.test.yaml")
	offline(t, 1, "1 passed, 0 failed; 1 of 2 files did not load", "test", "--run", "right", "p.yaml", "p.test.yaml")
}

func TestIssuedTokenSetsClaimsOfThePolicy(t *testing.T) {
	tier, err := os.ReadFile(filepath.Join("..", "..", "examples", "free-tier", "free-tier.yaml"))
	if err != nil {
		t.Fatal(err)
	}
	t.Chdir(t.TempDir())
	savePolicyFile(t, "free-tier.yaml", string(tier))
	savePolicyFile(t, "free-tier.key", "")

	offline(t, 1, "free-tier.key exists", "token", "keygen", "free-tier")
	offline(t, 1, "is not ES256, RS256 or EdDSA", "token", "keygen", "--alg", "HS256", "other")
	offline(t, 0, "wrote free-tier.key and free-tier.pub", "token", "keygen", "--force", "free-tier")
	if info, err := os.Stat("free-tier.key"); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the private key: %v, %v", info, err)
	}
	offline(t, 1, "no unencrypted PEM private key", "token", "issue", "--key", "free-tier.pub")
	offline(t, 1, `"tier" is not name=value`, "token", "issue", "--key", "free-tier.key", "tier")
	token := offline(t, 0, "ey", "token", "issue", "--key", "free-tier.key", "--issuer", "scanner.example", "--expires", "0", "tid=a,b", "tier=40")

	savePolicyFile(t, "t.test.yaml", fmt.Sprintf(`policy: free-tier.yaml
tests: [{name: t, steps: [{check: {attributes: {path: /scan, token: %s}}, expect: {limits: [token-daily], remaining: 39}}]}]`, token))
	offline(t, 0, "1 passed", "test", "t.test.yaml")
}
