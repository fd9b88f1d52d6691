package jwtkeys

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rsa"
	"errors"
	"fmt"
	"slices"

	"github.com/go-jose/go-jose/v4"
)

// Names lists the algorithms for a message.
const Names = "RS256 to RS512, PS256 to PS512, ES256 to ES512, EdDSA or Ed25519"

// ed25519Name is RFC 9864's name for EdDSA on that curve, which go-jose does not know.
const ed25519Name jose.SignatureAlgorithm = "Ed25519"

const minRSABits = 2048

var (
	rsaAlgorithms = []jose.SignatureAlgorithm{jose.RS256, jose.RS384, jose.RS512, jose.PS256, jose.PS384, jose.PS512}
	byCurve       = map[elliptic.Curve]jose.SignatureAlgorithm{
		elliptic.P256(): jose.ES256, elliptic.P384(): jose.ES384, elliptic.P521(): jose.ES512,
	}
	algorithms = append([]jose.SignatureAlgorithm{jose.ES256, jose.ES384, jose.ES512, jose.EdDSA, ed25519Name}, rsaAlgorithms...)
)

// ParseToken reads a token that is signed with one of the algorithms. It verifies nothing.
func ParseToken(token string) (*jose.JSONWebSignature, error) {
	return jose.ParseSignedCompact(token, algorithms)
}

// Verify returns the payload of a token that the key signed with an algorithm of its own, or else nil.
func (k Key) Verify(token *jose.JSONWebSignature) []byte {
	if !slices.Contains(k.Algorithms, canonical(jose.SignatureAlgorithm(token.Signatures[0].Header.Algorithm))) {
		return nil
	}
	verifier := k.Public
	if public, ok := verifier.(ed25519.PublicKey); ok {
		verifier = edwards(public)
	}
	payload, err := token.Verify(verifier)
	if err != nil {
		return nil
	}
	return payload
}

// edwards verifies under both names of its algorithm.
type edwards ed25519.PublicKey

func (e edwards) VerifyPayload(payload, signature []byte, _ jose.SignatureAlgorithm) error {
	if !ed25519.Verify(ed25519.PublicKey(e), payload, signature) {
		return jose.ErrCryptoFailure
	}
	return nil
}

func canonical(a jose.SignatureAlgorithm) jose.SignatureAlgorithm {
	if a == ed25519Name {
		return jose.EdDSA
	}
	return a
}

// algorithmsOf returns the algorithms of a key's kind, the most usual first.
func algorithmsOf(public crypto.PublicKey) ([]jose.SignatureAlgorithm, error) {
	switch key := public.(type) {
	case ed25519.PublicKey:
		return []jose.SignatureAlgorithm{jose.EdDSA}, nil
	case *ecdsa.PublicKey:
		if algorithm, ok := byCurve[key.Curve]; ok {
			return []jose.SignatureAlgorithm{algorithm}, nil
		}
		return nil, fmt.Errorf("the key is on curve %s, not P-256, P-384 or P-521", key.Params().Name)
	case *rsa.PublicKey:
		if key.N.BitLen() < minRSABits {
			return nil, fmt.Errorf("the RSA key has %d bits, and needs at least %d", key.N.BitLen(), minRSABits)
		}
		return slices.Clone(rsaAlgorithms), nil
	}
	return nil, errors.New("the key is not for " + Names)
}
