package jwtkeys

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/go-jose/go-jose/v4"
)

// UnusableError is a well-formed JWKS that should not be used as it is.
type UnusableError struct {
	cause error
	// Rest has the keys that are sound.
	Rest []Key
}

func (e *UnusableError) Error() string { return e.cause.Error() }

// parseJWKS passes over keys for other uses and algorithms, as RFC 7517 asks.
func parseJWKS(data []byte) ([]Key, error) {
	var set struct {
		Keys []any `json:"keys"`
	}
	if err := json.Unmarshal(data, &set); err != nil {
		return nil, fmt.Errorf("it is not a JWKS: %w", err)
	}
	if set.Keys == nil {
		return nil, errors.New(`it is not a JWKS: it has no list of "keys"`)
	}
	var (
		keys   []Key
		secret bool
	)
	for _, entry := range set.Keys {
		members, _ := entry.(map[string]any)
		if jwk := jwk(members); jwk.text("d") != "" || jwk.text("k") != "" {
			secret = true
		} else if key, ok := jwk.verifying(); ok {
			keys = append(keys, key)
		}
	}
	switch {
	case secret:
		return nil, &UnusableError{errPrivate, keys}
	case len(keys) == 0 && len(set.Keys) > 0:
		return nil, &UnusableError{errors.New("the JWKS has no key that verifies " + Names), nil}
	}
	return keys, nil
}

// jwk is one entry of a JWKS.
type jwk map[string]any

func (j jwk) text(member string) string {
	text, _ := j[member].(string)
	return text
}

// verifying returns the key, if it is meant for signatures that we know.
func (j jwk) verifying() (Key, bool) {
	// Some issuers write an empty list for a member that they leave unset.
	operations, _ := j["key_ops"].([]any)
	if use := j.text("use"); (use != "" && use != "sig") || (len(operations) > 0 && !slices.Contains(operations, "verify")) {
		return Key{}, false
	}
	// go-jose gets the key's numbers alone, as it refuses a key for a flaw in any member.
	numbers := map[string]string{}
	for _, member := range []string{"kty", "crv", "x", "y", "n", "e"} {
		if text := j.text(member); text != "" {
			numbers[member] = strings.TrimRight(text, "=")
		}
	}
	var parsed jose.JSONWebKey
	if data, err := json.Marshal(numbers); err != nil || parsed.UnmarshalJSON(data) != nil {
		return Key{}, false
	}
	algorithms, err := algorithmsOf(parsed.Key)
	if only := jose.SignatureAlgorithm(j.text("alg")); only != "" {
		algorithms = slices.DeleteFunc(algorithms, func(a jose.SignatureAlgorithm) bool { return a != canonical(only) })
	}
	return Key{ID: j.text("kid"), Algorithms: algorithms, Public: parsed.Key}, err == nil && len(algorithms) > 0
}
