package jwtauth

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"encoding/base64"
	"encoding/json"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/go-jose/go-jose/v4"

	"github.com/quotaweir/quotaweir/policy"
)

func signWith(algorithm string, key crypto.Signer) string {
	if algorithm != "Ed25519" {
		return sign(jose.SigningKey{Algorithm: jose.SignatureAlgorithm(algorithm), Key: key}, "{}")
	}
	encode := base64.RawURLEncoding.EncodeToString
	input := encode([]byte(`{"alg":"Ed25519"}`)) + "." + encode([]byte("{}"))
	return input + "." + encode(ed25519.Sign(key.(ed25519.PrivateKey), []byte(input)))
}

func TestAKeyVerifiesTheAlgorithmsOfItsKindAndUse(t *testing.T) {
	curve := func(c elliptic.Curve) crypto.Signer { return must(ecdsa.GenerateKey(c, rand.Reader)) }
	const allRSA = "PS256 PS384 PS512 RS256 RS384 RS512"
	rsaKey, p256, ed := must(rsa.GenerateKey(rand.Reader, 2048)), curve(elliptic.P256()), keyNamed("ed")
	signers := map[string]crypto.Signer{
		"ES256": p256, "ES384": curve(elliptic.P384()), "ES512": curve(elliptic.P521()), "EdDSA": ed, "Ed25519": ed,
	}
	for algorithm := range strings.FieldsSeq(allRSA) {
		signers[algorithm] = rsaKey
	}
	tokens := map[string]string{"forged": signWith("Ed25519", keyNamed("stranger"))}
	for algorithm, key := range signers {
		tokens[algorithm] = signWith(algorithm, key)
	}
	entry := func(key crypto.Signer, members claims) (jwk claims) {
		_ = json.Unmarshal(must(json.Marshal(jose.JSONWebKey{Key: key.Public()})), &jwk)
		maps.Copy(jwk, members)
		return jwk
	}
	for _, c := range []struct {
		key     crypto.Signer
		members claims
		want    string
	}{
		{rsaKey, nil, allRSA},
		{rsaKey, claims{"alg": "PS256", "use": "sig", "key_ops": []string{"verify"}}, "PS256"},
		{rsaKey, claims{"alg": "RSA-OAEP"}, ""},
		{rsaKey, claims{"alg": "ES256"}, ""},
		{rsaKey, claims{"use": "enc"}, ""},
		{rsaKey, claims{"key_ops": []string{"encrypt"}}, ""},
		{p256, nil, "ES256"},
		{p256, claims{"alg": "ES384"}, ""},
		{signers["ES384"], nil, "ES384"},
		{signers["ES512"], nil, "ES512"},
		{ed, nil, "Ed25519 EdDSA"},
		{ed, claims{"alg": "EdDSA"}, "Ed25519 EdDSA"},
		{ed, claims{"alg": "Ed25519"}, "Ed25519 EdDSA"},

		{rsaKey, claims{"x5t": "AAAAAAAAAAAAAAAAAAAAAAAAAAA="}, allRSA},
		{p256, claims{"x5c": []string{"not a certificate"}, "x5u": "::", "x5t#S256": 7, "issuer": claims{}}, "ES256"},
		{p256, claims{"d": nil, "alg": nil, "key_ops": []string{}, "x": entry(p256, nil)["x"].(string) + "="}, "ES256"},
	} {
		// The spare key keeps the set usable.
		set := must(json.Marshal(claims{"keys": []any{entry(c.key, c.members), entry(keyNamed("spare"), nil), "junk"}}))
		v := must(New(&policy.JWT{Keys: set}, nil))
		verified := slices.DeleteFunc(slices.Sorted(maps.Keys(tokens)), func(algorithm string) bool {
			_, err := v.Verify(t.Context(), tokens[algorithm], now)
			return err != nil
		})
		if got := strings.Join(verified, " "); got != c.want {
			t.Errorf("%T with %v verifies %q, want %q", c.key, c.members, got, c.want)
		}
	}
}
