package jwtkeys_test

import (
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"strings"
	"testing"

	"github.com/go-jose/go-jose/v4"

	"github.com/quotaweir/quotaweir/internal/jwtkeys"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func block(kind string, der []byte) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}))
}

func publicPEM(key any) string { return block("PUBLIC KEY", must(x509.MarshalPKIXPublicKey(key))) }

func jwks(keys ...jose.JSONWebKey) string {
	return string(must(json.Marshal(jose.JSONWebKeySet{Keys: keys})))
}

func TestParse(t *testing.T) {
	ec, p384 := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)), must(ecdsa.GenerateKey(elliptic.P384(), rand.Reader))
	ed := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	certificate := must(x509.CreateCertificate(rand.Reader, &x509.Certificate{}, &x509.Certificate{}, ec.Public(), ec))
	good := jose.JSONWebKey{Key: ec.Public(), KeyID: "a"}
	for _, tc := range [][2]string{
		{publicPEM(ec.Public()) + publicPEM(ed.Public()), ":ES256 :EdDSA "},
		{"\ufeff" + strings.ReplaceAll(publicPEM(ec.Public()), "\n", "\r\n"), ":ES256 "},
		{block("CERTIFICATE", certificate), ":ES256 "},
		{jwks(good, jose.JSONWebKey{Key: ed.Public(), Use: "enc"}, jose.JSONWebKey{Key: p384.Public()}, jose.JSONWebKey{Key: ec.Public(), Algorithm: "ECDH-ES"}), "a:ES256 :ES384 "},
		{publicPEM(p384.Public()), ":ES384 "},
		{`{"keys": []}`, ""},

		{"", "it is neither a PEM public key nor a JWKS"},
		{publicPEM(ec.Public()) + publicPEM(ed.Public())[:60], "one of its PEM blocks is cut off or damaged"},
		{publicPEM(must(ecdsa.GenerateKey(elliptic.P224(), rand.Reader)).Public()), "the key is on curve P-224, not P-256, P-384 or P-521"},
		{publicPEM(must(rsa.GenerateKey(rand.Reader, 1024)).Public()), "the RSA key has 1024 bits, and needs at least 2048"},
		{block("EC PRIVATE KEY", must(x509.MarshalECPrivateKey(ec))), "it holds a private or secret key: give only the public key"},
		{jwks(good, jose.JSONWebKey{Key: ed}), "it holds a private or secret key: give only the public key"},
		{jwks(good, jose.JSONWebKey{Key: []byte("shared secret")}), "it holds a private or secret key: give only the public key"},
		{`{"keys": [{"kty": "new"}]}`, "the JWKS has no key that verifies " + jwtkeys.Names},
		{`{"error": "busy"}`, `it is not a JWKS: it has no list of "keys"`},
		{`{"keys": [`, "it is not a JWKS: unexpected end of JSON input"},
	} {
		keys, err := jwtkeys.Parse([]byte(tc[0]))
		var got strings.Builder
		for _, key := range keys {
			fmt.Fprintf(&got, "%s:%s ", key.ID, key.Algorithms[0])
		}
		if err != nil {
			got.WriteString(err.Error())
		}
		if got.String() != tc[1] {
			t.Errorf("got %q, want %q", &got, tc[1])
		}
	}
}
