package jwtauth

import (
	"bytes"
	"encoding/json"
	"errors"
	"math"
	"slices"
	"time"

	"github.com/quotaweir/quotaweir/policy"
)

// earlyLeeway lets a fresh token from an issuer whose clock is ahead pass. exp has none.
const earlyLeeway = 30 * time.Second

var (
	errClaims   = errors.New("the token's claims are malformed")
	errIssuer   = errors.New("the token is from another issuer")
	errAudience = errors.New("the token is for another audience")
	errNoExpiry = errors.New("the token has no exp")
	errExpired  = errors.New("the token has expired")
	errEarly    = errors.New("the token is not valid yet")
)

// token has passed every check that does not depend on the time.
type token struct {
	claims             map[string]any
	notBefore, expires float64 // Unix seconds
	size               uint32
}

func readToken(payload []byte, config *policy.JWT) (*token, error) {
	t := &token{size: uint32(len(payload))}
	decoder := json.NewDecoder(bytes.NewReader(payload))
	decoder.UseNumber()
	if decoder.Decode(&t.claims) != nil || t.claims == nil || decoder.InputOffset() != int64(len(payload)) {
		return nil, errClaims
	}
	t.notBefore, t.expires = t.date("nbf", math.Inf(-1)), t.date("exp", math.Inf(1))
	switch {
	case math.IsNaN(t.notBefore) || math.IsNaN(t.expires):
		return nil, errClaims
	case config.RequireExp && math.IsInf(t.expires, 1):
		return nil, errNoExpiry
	case config.Issuer != "" && t.claims["iss"] != config.Issuer:
		return nil, errIssuer
	case config.Audience != "" && !t.isFor(config.Audience):
		return nil, errAudience
	}
	return t, nil
}

// date returns NaN for a claim that is there but is no number.
func (t *token) date(name string, absent float64) float64 {
	value, ok := t.claims[name]
	if !ok {
		return absent
	}
	number, _ := value.(json.Number)
	seconds, err := number.Float64()
	if err != nil {
		return math.NaN()
	}
	return seconds
}

func (t *token) isFor(audience string) bool {
	list, _ := t.claims["aud"].([]any)
	return t.claims["aud"] == audience || slices.Contains(list, any(audience))
}

func (t *token) claimsAt(now time.Time) (map[string]any, error) {
	switch seconds := float64(now.UnixMilli()) / 1000; {
	case seconds >= t.expires:
		return nil, errExpired
	case seconds+earlyLeeway.Seconds() < t.notBefore:
		return nil, errEarly
	}
	return t.claims, nil
}
