// Package jwtkeys reads the public keys that verify tokens, and makes key
// pairs and tokens for trying a policy. The algorithms are ES256, RS256 and EdDSA.
package jwtkeys

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rsa"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"strings"

	"github.com/go-jose/go-jose/v4"

	"github.com/quotaweir/quotaweir/internal/textfile"
)

const minRSABits = 2048

// Key is a public key, and the one algorithm that it verifies.
type Key struct {
	// ID is the kid of a JWKS entry, or "".
	ID        string
	Algorithm jose.SignatureAlgorithm
	Public    crypto.PublicKey
}

var errPrivate = errors.New("it holds a private or secret key: give only the public key")

// Parse reads PEM public keys and certificates, or a JWKS. It returns at least one key.
func Parse(pemOrJWKS []byte) ([]Key, error) {
	data := bytes.TrimSpace(textfile.Decode(pemOrJWKS))
	if bytes.HasPrefix(data, []byte("{")) {
		return parseJWKS(data)
	}
	var keys []Key
	for block, rest := pem.Decode(data); block != nil; block, rest = pem.Decode(rest) {
		public, err := parseBlock(block)
		if err != nil {
			return nil, err
		}
		algorithm, err := algorithmOf(public)
		if err != nil {
			return nil, err
		}
		keys = append(keys, Key{Algorithm: algorithm, Public: public})
	}
	if len(keys) == 0 {
		return nil, errors.New("it is neither a PEM public key nor a JWKS")
	}
	// pem.Decode passes over what it cannot read.
	if len(keys) != bytes.Count(data, []byte("-----BEGIN")) {
		return nil, errors.New("one of its PEM blocks is cut off or damaged")
	}
	return keys, nil
}

func parseBlock(block *pem.Block) (crypto.PublicKey, error) {
	switch {
	case block.Type == "PUBLIC KEY":
		return x509.ParsePKIXPublicKey(block.Bytes)
	case block.Type == "RSA PUBLIC KEY":
		return x509.ParsePKCS1PublicKey(block.Bytes)
	case block.Type == "CERTIFICATE":
		certificate, err := x509.ParseCertificate(block.Bytes)
		if err != nil {
			return nil, err
		}
		return certificate.PublicKey, nil
	case strings.Contains(block.Type, "PRIVATE"):
		return nil, errPrivate
	}
	return nil, fmt.Errorf("the PEM block %q is not a public key", block.Type)
}

// parseJWKS passes over keys for other uses and algorithms, as RFC 7517 asks.
func parseJWKS(data []byte) ([]Key, error) {
	var set struct {
		Keys []json.RawMessage `json:"keys"`
	}
	if err := json.Unmarshal(data, &set); err != nil {
		return nil, fmt.Errorf("it is not a JWKS: %w", err)
	}
	var keys []Key
	for _, raw := range set.Keys {
		var jwk jose.JSONWebKey
		if jwk.UnmarshalJSON(raw) != nil {
			continue
		}
		if !jwk.IsPublic() {
			return nil, errPrivate
		}
		algorithm, err := algorithmOf(jwk.Key)
		if err == nil && (jwk.Use == "" || jwk.Use == "sig") && (jwk.Algorithm == "" || jwk.Algorithm == string(algorithm)) {
			keys = append(keys, Key{ID: jwk.KeyID, Algorithm: algorithm, Public: jwk.Key})
		}
	}
	if len(keys) == 0 {
		return nil, errors.New("the JWKS has no signing key for ES256, RS256 or EdDSA")
	}
	return keys, nil
}

func algorithmOf(public crypto.PublicKey) (jose.SignatureAlgorithm, error) {
	switch key := public.(type) {
	case ed25519.PublicKey:
		return jose.EdDSA, nil
	case *ecdsa.PublicKey:
		if key.Curve != elliptic.P256() {
			return "", fmt.Errorf("the key is on curve %s, and ES256 needs P-256", key.Params().Name)
		}
		return jose.ES256, nil
	case *rsa.PublicKey:
		if key.N.BitLen() < minRSABits {
			return "", fmt.Errorf("the RSA key has %d bits, and needs at least %d", key.N.BitLen(), minRSABits)
		}
		return jose.RS256, nil
	}
	return "", errors.New("the key is not for ES256, RS256 or EdDSA")
}
