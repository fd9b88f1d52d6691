package normal_test

import (
	"strings"
	"testing"

	"github.com/quotaweir/quotaweir/policy/internal/normal"
)

var paths = map[string]string{
	"/": "/", "*": "*", "//": "/", "/a/": "/a", "/a/.well-known": "/a/.well-known", "/a..b": "/a..b", "/a?b#c": "/a", "/a#b": "/a",
	"/../a": "/a", "/a/./b/../c": "/a/c", "//a/../b": "/b", "/%61%2Fb": "/a/b", "/%2561": "/a", "/%%361": "/a", "/a/%2e%2E/b": "/b",
	"/a/..%2fb": "/b", `/a\b`: "/a/b", "/a;v=1/b;x": "/a/b", "/a/..;/b": "/b", "/100%": "/100%", "/a%3fb%23": "/a%3Fb%23",
	"https://h/a?b": "/a", "http://h": "/", "/a/http://h/b": "/a/http:/h/b",
	"/%ff": "/\ufffd", "/a#/%2e./b": "ambiguous", "/a//../b": "ambiguous", "/a/b%2Fc/../d": "ambiguous", `/a/b\c/%2e%2e/d`: "ambiguous", "/a/b%2Fc//../../d": "ambiguous",
}

func TestPath(t *testing.T) {
	for sent, want := range paths {
		got, sure := normal.Path(sent)
		if !sure {
			got = "ambiguous"
		}
		if got != want {
			t.Errorf("%s: got %s, want %s", sent, got, want)
		}
	}
	if got, _ := normal.Path("/%" + strings.Repeat("25", 1<<15) + "61"); got != "/a" {
		t.Errorf("deep escapes: got %.20s", got)
	}
}

func TestNumber(t *testing.T) {
	for text, want := range map[string]string{
		"0": "0", "00": "0", "0.0": "0", ".0": "0", ".50": "0.5", "100": "100", "7.": "7", "1E3": "1000", "18446744073709551615": "18446744073709551615",
		"": "", ".": "", "-0": "", "+1": "", "1_0": "", "0x1": "", "inf": "", "1e21": "", "1 1": "", "1-1": "",
	} {
		if got, ok := normal.Number(text); got != want || ok != (want != "") {
			t.Errorf("%q: got %q, want %q", text, got, want)
		}
	}
}

func TestNAT64(t *testing.T) {
	for sent, want := range map[string]string{
		"64:ff9b::192.0.2.1": "192.0.2.1", "[64:FF9B::c000:202]:443": "192.0.2.2", "64:ff9b:1:7::192.0.2.3": "192.0.2.3",
		"64:ff9b::1:192.0.2.1": "64:ff9b::/64", "64:ff9b::/64": "64:ff9b::/64", "2001:db8::192.0.2.1": "2001:db8::/64",
	} {
		if got := normal.IP(sent); got != want {
			t.Errorf("%s: got %s, want %s", sent, got, want)
		}
	}
	for written, want := range map[string]string{
		"64:ff9b::192.0.2.0/120": "192.0.2.0/24", "64:ff9b::192.0.2.1": "192.0.2.1/32", "64:ff9b::/96": "64:ff9b::/96", "::ffff:0:0/96": "0.0.0.0/0",
	} {
		if got, ok := normal.Network(written); !ok || got.String() != want {
			t.Errorf("%s: got %s, want %s", written, got, want)
		}
	}
}

func FuzzIdempotent(f *testing.F) {
	for sent := range paths {
		f.Add(sent)
	}
	for _, s := range []string{"[::1]:80", "fe80::1%eth0", "2001:db8::/64", "::ffff:1.2.3.4", "1.2.3.4:5", "A.b.:1", "007.50"} {
		f.Add(s)
	}
	forms := map[string]func(string) string{
		"IP": normal.IP, "Host": normal.Host,
		"Path":   func(s string) string { s, _ = normal.Path(s); return s },
		"Number": func(s string) string { s, _ = normal.Number(s); return s },
	}
	f.Fuzz(func(t *testing.T, s string) {
		for name, form := range forms {
			if once := form(s); form(once) != once {
				t.Errorf("%s: %q, then %q, then %q", name, s, once, form(once))
			}
		}
	})
}
