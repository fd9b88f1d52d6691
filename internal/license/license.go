// Package license issues and verifies licences: JWTs that a vendor signs with Ed25519.
package license

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"
)

// audience keeps any other JWT that the vendor's key signed from passing for a licence.
const audience = "quotaweir.license.v1"

// License is what a vendor grants an org.
type License struct {
	ID, Org, Plan string
	// Issued orders an org's licences: an older one cannot replace a newer.
	Issued, NotBefore, Expires time.Time
	// A cap of 0 is no cap.
	Seats, Nodes int32
	Features     []string
}

type claims struct {
	jwt.Claims
	Plan     string   `json:"plan,omitempty"`
	Seats    int32    `json:"seats,omitempty"`
	Nodes    int32    `json:"nodes,omitempty"`
	Features []string `json:"features,omitempty"`
}

func (l *License) check() error {
	switch {
	case l.Org == "":
		return errors.New("the licence names no org")
	case l.Seats < 0 || l.Nodes < 0:
		return errors.New("the licence has a negative cap")
	case !l.Expires.After(l.NotBefore):
		return errors.New("the licence must expire after it starts")
	case slices.Contains(l.Features, ""):
		return errors.New("the licence has a feature with no name")
	}
	return nil
}

// Issue signs l.
func Issue(l *License, key ed25519.PrivateKey) (string, error) {
	if err := l.check(); err != nil {
		return "", err
	}
	signer, err := jose.NewSigner(jose.SigningKey{Algorithm: jose.EdDSA, Key: key}, new(jose.SignerOptions).WithType("JWT"))
	if err != nil {
		return "", fmt.Errorf("sign the licence: %w", err)
	}
	date := jwt.NewNumericDate
	return jwt.Signed(signer).Claims(claims{
		Claims: jwt.Claims{
			ID: l.ID, Subject: l.Org, Audience: jwt.Audience{audience},
			IssuedAt: date(l.Issued), NotBefore: date(l.NotBefore), Expiry: date(l.Expires),
		},
		Plan: l.Plan, Seats: l.Seats, Nodes: l.Nodes, Features: l.Features,
	}).Serialize()
}

// Verify reads a licence that one of keys signed. It does not look at the clock: see [License.ValidAt].
func Verify(text string, keys []ed25519.PublicKey) (*License, error) {
	token, err := jwt.ParseSigned(strings.TrimSpace(text), []jose.SignatureAlgorithm{jose.EdDSA})
	if err != nil {
		return nil, errors.New("the licence is not a JWT signed with Ed25519")
	}
	var c claims
	if !slices.ContainsFunc(keys, func(key ed25519.PublicKey) bool { return token.Claims(key, &c) == nil }) {
		return nil, errors.New("the licence is not signed by the vendor's key, or has been altered")
	}
	if !c.Audience.Contains(audience) {
		return nil, fmt.Errorf("the token is not a licence: its audience must be %q", audience)
	}
	l := &License{
		ID: c.ID, Org: c.Subject, Plan: c.Plan, Seats: c.Seats, Nodes: c.Nodes, Features: c.Features,
		Issued: c.IssuedAt.Time().UTC(), NotBefore: c.NotBefore.Time().UTC(), Expires: c.Expiry.Time().UTC(),
	}
	if err := l.check(); err != nil {
		return nil, err
	}
	return l, nil
}

// ValidAt says why the licence is not in force at now, if it is not.
func (l *License) ValidAt(now time.Time) error {
	switch {
	case now.Add(jwt.DefaultLeeway).Before(l.NotBefore):
		return fmt.Errorf("the licence is not valid until %s", l.NotBefore.Format(time.RFC3339))
	case !now.Before(l.Expires):
		return fmt.Errorf("the licence expired at %s", l.Expires.Format(time.RFC3339))
	}
	return nil
}
