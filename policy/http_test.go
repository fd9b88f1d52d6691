package policy_test

import (
	"encoding/json"
	"slices"
	"strings"
	"testing"

	"github.com/quotaweir/quotaweir/policy"
)

func headers(pairs ...string) func(string) string {
	return func(name string) string {
		for i := 0; i < len(pairs); i += 2 {
			if pairs[i] == name {
				return pairs[i+1]
			}
		}
		return ""
	}
}

// valueOf gives the attribute that a request ends up with, under a limit keyed on it.
func valueOf(t *testing.T, policyText, name string, r policy.HTTPRequest) string {
	t.Helper()
	d := domain(t, policyText+"\nlimits: [{name: l, key: ["+name+"], quota: 1, per: day}]")
	raw, err := d.FromHTTP(&r)
	if err == nil {
		raw, err = d.Prepare(raw, nil)
	}
	return outcome(raw.Get(name), err)
}

func TestBuiltInAttributes(t *testing.T) {
	for _, tc := range []struct {
		name, want string
		request    policy.HTTPRequest
	}{
		{"method", "POST", policy.HTTPRequest{Method: "post"}},
		{"host", "a.example", policy.HTTPRequest{Host: "A.example.:80"}},
		{"path", "/a/b", policy.HTTPRequest{Target: "http://h//a/%62/?c"}},
		{"principal", "spiffe://a", policy.HTTPRequest{Principal: "spiffe://a"}},
		{"size", "9", policy.HTTPRequest{Size: 9, Header: headers("content-length", "-5")}},
		{"size", "20", policy.HTTPRequest{Size: 9, Header: headers("content-length", "1, 20")}},
		{"size", "9223372036854775807", policy.HTTPRequest{Header: headers("content-length", "99999999999999999999")}},
		{"size", "2", policy.HTTPRequest{Body: []byte("{}")}},
		{"token", "a.b.c", policy.HTTPRequest{Header: headers("authorization", "BEARER  a.b.c")}},
		{"token", "", policy.HTTPRequest{Header: headers("authorization", "Bearers a.b.c")}},
		{"tenant", "", policy.HTTPRequest{Target: "/?tenant=a", Header: func(string) string { return "a" }, Body: []byte(`{"tenant":"a"}`)}},
	} {
		if got := valueOf(t, "", tc.name, tc.request); got != tc.want {
			t.Errorf("%s: got %q, want %q", tc.name, got, tc.want)
		}
	}
}

func TestAForgedForwardedForMovesNoClient(t *testing.T) {
	for _, tc := range []struct{ hops, header, want string }{
		{"0", "6.6.6.6", "10.0.0.1"},
		{"1", "6.6.6.6, 192.0.2.7", "192.0.2.7"},
		{"1", "6.6.6.6,192.0.2.7:5151", "192.0.2.7"},
		{"2", "6.6.6.6,, 192.0.2.7, 10.0.0.2", "192.0.2.7"},
		{"1", "2001:DB8:0:1:a:b:c:d", "2001:db8:0:1::/64"},
		{"1", "::ffff:192.0.2.7", "192.0.2.7"},
		{"2", "6.6.6.6", "10.0.0.1"},
		{"1", "6.6.6.6, unknown", "10.0.0.1"},
		{"1", "6.6.6.6,", "10.0.0.1"},
		{"1", "", "10.0.0.1"},
	} {
		r := policy.HTTPRequest{Peer: "10.0.0.1:4242", Header: headers("x-forwarded-for", tc.header)}
		if got := valueOf(t, "trusted_hops: "+tc.hops, "ip", r); got != tc.want {
			t.Errorf("%s hops of %q: got %s, want %s", tc.hops, tc.header, got, tc.want)
		}
	}
}

func TestDeclaredSources(t *testing.T) {
	const conflict = "invalid: the query parameter u is given more than once, with different values"
	for _, tc := range []struct{ declared, target, body, want string }{
		{"header: X-User, lowercase: true", "", "", "ann, bob"},
		{"header: x-user, count: true", "", "", "2"},
		{"header: x-other, default: guest", "", "", "guest"},
		{"header: x-user, pattern: Ann", "", "", "invalid: the attribute a does not fit its pattern"},
		{"metadata: jwt.sub", "", "", "from jwt.sub"},
		{"query: u", "/?uu=1&%75=a+b%21&u=a%20b!", "", "a b!"},
		{"query: u", "/?u=100%&v=%zz", "", "100%"},
		{"query: u", "/?u=a&u=b", "", conflict},
		{"query: u", "/?u&u=b", "", conflict},
		{"query: u", "/?u=%ff", "", "\ufffd"},
		{"query: u", "/?u=a#1", "", "invalid: the query parameter u is ambiguous, as the request has a # that is not escaped"},
		{"query: u, count: true", "/?u=a#,b", "", "2"},
		{"query: u, count: true", "/?u=a,b&x=1&%75=c%2Cd&u=", "", "4"},
		{"query: u, type: number", "/?u=-1", "", "invalid: the attribute a is not a number of 0 or more"},
		{"body: '$.items[1].sku'", "", `{"items": [{"sku": 1}, {"sku": 2.50}]}`, "2.50"},
		{"body: items, count: true", "", `{"items": [1, [2, 3], {}]}`, "3"},
		{"body: user.id", "", `{"user": {"id": null}}`, ""},
		{"body: user.id", "", `{"user": {"id": 1}, "user": {"id": 2}}`, "invalid: user.id is named twice in the body"},
	} {
		r := policy.HTTPRequest{
			Target: tc.target, Body: []byte(tc.body), Header: headers("x-user", " Ann, Bob "),
			Metadata: func(path string) string { return "from " + path },
		}
		if got := valueOf(t, "attributes: {a: {"+tc.declared+"}}", "a", r); got != tc.want {
			t.Errorf("{%s} of %s%s: got %q, want %q", tc.declared, tc.target, tc.body, got, tc.want)
		}
	}
}

func TestABodyCannotHideItsModel(t *testing.T) {
	const notJSON = "invalid: model is needed, but the body is not JSON or is cut off"
	for body, want := range map[string]string{
		` {"a": {"model": "x"}, "b": "\"model\":", "mod\u0065l": "b\u0069g"}`: "big",
		`{"model": "small", "model": "big"}`:                                  "invalid: model is named twice in the body",
		`{"model": null, "\u006dodel": "big"}`:                                "invalid: model is named twice in the body",
		`{"model": "small", "MODEL": "big"}`:                                  "invalid: model is named in another letter case in the body",
		`{"Model": "big"}`:                                                    "invalid: model is named in another letter case in the body",
		`{"model": ["big"]}`:                                                  "invalid: model is a list or an object in the body, not a single value",
		`{"model": "small", "messages": [`:                                    notJSON,
		`{"model": "small"} {"model": "big"}`:                                 notJSON,
		"\ufeff" + `{"model": "big"}`:                                         notJSON,
		"model=big":                                                           notJSON,
		strings.Repeat("[", 1<<20):                                            notJSON,
	} {
		if got := valueOf(t, "", "model", policy.HTTPRequest{Body: []byte(body)}); got != want {
			t.Errorf("%.50s: got %q, want %q", body, got, want)
		}
	}
}

func TestABodyMattersOnlyWhereALimitCouldReadIt(t *testing.T) {
	d := domain(t, `
bypass: [{path: /chat/health}]
limits:
  - {name: spend, match: {path: /chat/*, model: big}, meter: spend, quota: 1, per: day}
  - {name: trial, match: {path: /trial}, key: [model], quota: 1, per: day, shadow: true}
  - {name: bytes, match: {path: /upload}, when: size > 9, quota: 1, per: day}
  - {name: all, quota: 1, per: day}`)
	for path, want := range map[string][2]bool{
		"/chat/a": {true, true}, "/files/../chat/a": {true, true}, "/chat/health": {}, "/files": {}, "/trial": {true, false}, "/upload": {true, false},
	} {
		raw, _ := d.FromHTTP(&policy.HTTPRequest{Target: path})
		_, err := d.FromHTTP(&policy.HTTPRequest{Target: path, Body: []byte("--boundary")})
		if got := [2]bool{d.MayNeedBody(raw), err != nil}; got != want {
			t.Errorf("%s: needed and refused are %v, want %v", path, got, want)
		}
	}
	if !d.NeedsBody() || domain(t, "plans: [{name: a}]").NeedsBody() {
		t.Error("NeedsBody is wrong")
	}

	d = domain(t, "bypass: [{model: ''}]\nlimits: [{name: l, key: [model], quota: 1, per: day}]")
	if _, err := d.FromHTTP(&policy.HTTPRequest{Body: []byte(`{"Model": "big"}`)}); err == nil {
		t.Error("an unreadable model passed for an absent one, and was bypassed")
	}
}

func TestAccessKeyAttributes(t *testing.T) {
	d := domain(t, "access_keys: {header: x-key}\nattributes: {service: {query: s}, unused: {header: origin}}")
	raw, err := d.FromHTTP(&policy.HTTPRequest{Target: "/?s=files", Body: []byte("junk"), Header: headers("x-key", "k", "origin", "https://a")})
	if got := outcome(show(raw), err); got != "access_key=k origin=https://a service=files" {
		t.Error(got)
	}
}

func TestATenantsScopeMayBeInTheBody(t *testing.T) {
	d := domain(t, "plans: [{name: a}]\nattributes: {scope: {body: model}}")
	if !d.NeedsBody() || !d.MayNeedBody(nil) {
		t.Error("the body is not asked for, so no scoped budget would match")
	}
	if _, err := d.FromHTTP(&policy.HTTPRequest{Body: []byte(`{"model": "small", "model": "big"}`)}); err == nil {
		t.Error("an unreadable scope passed for an absent one")
	}
}

func TestAPrivatePathIsPrivateAsSentToo(t *testing.T) {
	d := domain(t, "private: [path]\nplans: [{name: a}]\nbypass: [{path: /a, tenant: t}]")
	prepared, err := d.Prepare(attrs("path=//secret"), nil)
	if err != nil || len(prepared) != 2 {
		t.Fatalf("got %v, %v; want the path twice", prepared, err)
	}
	for _, a := range prepared {
		if !slices.Contains(d.Private, a.Name) {
			t.Errorf("%s would be logged as %s", a.Name, a.Value)
		}
	}
}

func TestPrepare(t *testing.T) {
	d := domain(t, `attributes:
  tier: {claim: tier, type: number, default: 333}
  org: {claim: "https://id.example/org.name", lowercase: true}
  roles: {claim: roles}`)
	claims := map[string]any{"tier": json.Number("4e1"), "https://id.example/org": map[string]any{"name": "ACME"}, "roles": []any{"a", 1.5, true}}
	for _, tc := range []struct {
		request string
		claims  map[string]any
		want    string
	}{
		{"path=/a//b/ ip=[::1]:80 org=Mine", nil, "path=/a/b ip=::/64 org=mine tier=333"},
		{"org=mine tier=9", claims, "org=acme tier=40 roles=a,1.5,true"},
		{"org=mine", map[string]any{"tier": "7"}, "org=mine tier=7"},
		{"", map[string]any{"tier": "gold"}, "invalid: the attribute tier is not a number of 0 or more"},
	} {
		raw := slices.Grow(attrs(tc.request), 8)
		once, err := d.Prepare(raw, tc.claims)
		if got := outcome(show(once), err); got != tc.want {
			t.Errorf("%s: got %s, want %s", tc.request, got, tc.want)
		}
		if twice, _ := d.Prepare(once, tc.claims); err == nil && &twice[0] != &once[0] {
			t.Errorf("%s: a second Prepare made %s", tc.request, show(twice))
		}
		if show(raw) != tc.request || raw[:len(raw)+1][len(raw)].Name != "" {
			t.Errorf("%s: Prepare wrote to its input", tc.request)
		}
	}
}
