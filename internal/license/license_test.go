package license

import (
	"crypto/ed25519"
	"encoding/base64"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"

	"github.com/quotaweir/quotaweir/internal/jwtkeys"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func newKeys(t *testing.T) (private, public []byte) {
	t.Helper()
	private, public, err := jwtkeys.GenerateKey("EdDSA")
	if err != nil {
		t.Fatal(err)
	}
	return private, public
}

var (
	january = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)
	sample  = License{
		ID: "l1", Org: "acme", Plan: "pro", Issued: january, NotBefore: january, Expires: january.AddDate(1, 0, 0),
		Seats: 10, Nodes: 3, Features: []string{"exports"},
	}
)

func TestRoundTripUnderEitherKey(t *testing.T) {
	_, old := newKeys(t)
	private, public := newKeys(t)
	text := must(Issue(&sample, must(ParsePrivateKey(private))))
	got, err := Verify(text+"\n", must(ParsePublicKeys(slices.Concat(old, public))))
	if err != nil || !reflect.DeepEqual(*got, sample) {
		t.Fatalf("got %+v, %v", got, err)
	}
	for at, valid := range map[time.Time]bool{january.Add(-time.Hour): false, january: true, sample.Expires: false} {
		if err := got.ValidAt(at); (err == nil) != valid {
			t.Errorf("at %v: %v", at, err)
		}
	}
}

func TestForgeriesAreRefused(t *testing.T) {
	private, public := newKeys(t)
	stranger, _ := newKeys(t)
	key, keys := must(ParsePrivateKey(private)), must(ParsePublicKeys(public))
	parts := strings.Split(must(Issue(&sample, key)), ".")
	encode := func(s string) string { return base64.RawURLEncoding.EncodeToString([]byte(s)) }
	payload := string(must(base64.RawURLEncoding.DecodeString(parts[1])))
	sign := func(alg jose.SignatureAlgorithm, key any, c jwt.Claims) string {
		return must(jwt.Signed(must(jose.NewSigner(jose.SigningKey{Algorithm: alg, Key: key}, nil))).Claims(c).Serialize())
	}
	expiry, ours := jwt.NewNumericDate(sample.Expires), jwt.Audience{audience}
	for name, text := range map[string]string{
		"another key":          must(Issue(&sample, must(ParsePrivateKey(stranger)))),
		"a raised cap":         parts[0] + "." + encode(strings.Replace(payload, `"nodes":3`, `"nodes":9`, 1)) + "." + parts[2],
		"no algorithm":         encode(`{"alg":"none"}`) + "." + parts[1] + ".",
		"public key as secret": sign(jose.HS256, []byte(keys[0]), jwt.Claims{Subject: "acme", Audience: ours, Expiry: expiry}),
		"another kind of JWT":  sign(jose.EdDSA, key, jwt.Claims{Subject: "acme", Expiry: expiry}),
		"no expiry":            sign(jose.EdDSA, key, jwt.Claims{Subject: "acme", Audience: ours}),
		"nothing":              "",
	} {
		if _, err := Verify(text, keys); err == nil {
			t.Errorf("%s: accepted", name)
		}
	}
	if _, err := Verify(strings.Join(parts, "."), []ed25519.PublicKey{}); err == nil {
		t.Error("accepted with no key")
	}
}

func TestKeysAreNotInterchangeable(t *testing.T) {
	private, public := newKeys(t)
	if _, err := ParsePublicKeys(private); err == nil {
		t.Error("a private key passed for a public one")
	}
	if _, err := ParsePrivateKey(public); err == nil {
		t.Error("a public key passed for a private one")
	}
}
