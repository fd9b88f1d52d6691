package license

import (
	"crypto/ed25519"
	"crypto/x509"
	"encoding/pem"
	"errors"
)

// ParsePrivateKey reads the key that issues licences.
func ParsePrivateKey(text []byte) (ed25519.PrivateKey, error) {
	if block, _ := pem.Decode(text); block != nil {
		parsed, _ := x509.ParsePKCS8PrivateKey(block.Bytes)
		if key, ok := parsed.(ed25519.PrivateKey); ok {
			return key, nil
		}
	}
	return nil, errors.New("not an Ed25519 private key in PEM")
}

// ParsePublicKeys reads the keys that verify licences. Several let a vendor change keys.
func ParsePublicKeys(text []byte) ([]ed25519.PublicKey, error) {
	errForm := errors.New("not an Ed25519 public key in PEM")
	var keys []ed25519.PublicKey
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		parsed, _ := x509.ParsePKIXPublicKey(block.Bytes)
		key, ok := parsed.(ed25519.PublicKey)
		if !ok {
			return nil, errForm
		}
		keys = append(keys, key)
	}
	if len(keys) == 0 {
		return nil, errForm
	}
	return keys, nil
}
