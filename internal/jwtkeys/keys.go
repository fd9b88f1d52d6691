// Package jwtkeys reads the public keys that verify tokens, and makes key
// pairs and tokens for trying a policy.
package jwtkeys

import (
	"bytes"
	"crypto"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"strings"

	"github.com/go-jose/go-jose/v4"

	"github.com/quotaweir/quotaweir/internal/textfile"
)

// Key is a public key, and the algorithms that it verifies.
type Key struct {
	// ID is the kid of a JWKS entry, or "".
	ID         string
	Algorithms []jose.SignatureAlgorithm
	Public     crypto.PublicKey
}

var errPrivate = errors.New("it holds a private or secret key: give only the public key")

// Parse reads PEM public keys and certificates, or a JWKS. Only a JWKS may be empty.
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
		algorithms, err := algorithmsOf(public)
		if err != nil {
			return nil, err
		}
		keys = append(keys, Key{Algorithms: algorithms, Public: public})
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
