// Package jwtauth verifies bearer tokens as a policy's jwt section asks.
package jwtauth

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/maypok86/otter/v2"

	"github.com/quotaweir/quotaweir/internal/jwtkeys"
	"github.com/quotaweir/quotaweir/policy"
)

const (
	maxToken = 64 << 10
	// cacheWeight bounds the cache, roughly in bytes: some 10,000 small tokens.
	cacheWeight = 8 << 20
	entryWeight = 600
)

// No error holds any part of the token.
var (
	errMalformed = errors.New("the token is not a JWT signed with " + jwtkeys.Names)
	errSignature = errors.New("the token's signature matches no key")
	// ErrNoKeys says nothing against the token: its key may be among those that are missing.
	ErrNoKeys = errors.New("the keys at jwks_url could not be fetched")
)

// Verifier checks tokens. It is safe for concurrent use, and needs no closing.
type Verifier struct {
	config policy.JWT
	fixed  *keySet
	remote *remoteKeys
}

// keySet owns the tokens that it verified, so that they go when it does.
type keySet struct {
	keys []jwtkeys.Key
	// verified has no expiry of its own, which would need a goroutine and the
	// wall clock: each use checks the token's dates.
	verified *otter.Cache[[sha256.Size]byte, *token]
}

func newKeySet(keys []jwtkeys.Key) *keySet {
	return &keySet{keys, otter.Must(&otter.Options[[sha256.Size]byte, *token]{
		MaximumWeight: cacheWeight,
		Weigher:       func(_ [sha256.Size]byte, t *token) uint32 { return entryWeight + t.size },
	})}
}

// New returns a Verifier. It fetches nothing until the first token comes.
func New(cfg *policy.JWT, log *slog.Logger) (*Verifier, error) {
	if cfg == nil {
		return nil, errors.New("jwt needs keys or jwks_url")
	}
	if log == nil {
		log = slog.Default()
	}
	if cfg.JWKSURL != "" {
		return &Verifier{config: *cfg, remote: newRemote(cfg.JWKSURL, log)}, nil
	}
	keys, err := jwtkeys.Parse(cfg.Keys)
	if err != nil {
		return nil, fmt.Errorf("jwt.keys: %w", err)
	}
	return &Verifier{config: *cfg, fixed: newKeySet(keys)}, nil
}

// Verify returns the claims of a token that is good at now. They are shared:
// do not change them. Numbers are json.Number, so long ids keep every digit.
func (v *Verifier) Verify(ctx context.Context, token string, now time.Time) (map[string]any, error) {
	if len(token) > maxToken {
		return nil, errMalformed
	}
	set := v.fixed
	if v.remote != nil {
		set = v.remote.current(now)
	}
	digest := sha256.Sum256([]byte(token))
	if set != nil {
		if t, ok := set.verified.GetIfPresent(digest); ok {
			return t.claimsAt(now)
		}
	}
	payload, set, err := v.checkSignature(ctx, set, token, now)
	if err != nil {
		return nil, err
	}
	t, err := readToken(payload, &v.config)
	if err != nil {
		return nil, err
	}
	set.verified.Set(digest, t)
	return t.claimsAt(now)
}

// checkSignature returns the payload, and the set whose key signed it.
func (v *Verifier) checkSignature(ctx context.Context, set *keySet, token string, now time.Time) ([]byte, *keySet, error) {
	signed, err := jwtkeys.ParseToken(token)
	if err != nil {
		return nil, nil, errMalformed
	}
	payload, known := set.verify(signed)
	if payload == nil && !known && v.remote != nil {
		newer, fresh := v.remote.refetch(ctx, now)
		if newer != set {
			set = newer
			payload, known = set.verify(signed)
		}
		namesNewKey := !known && signed.Signatures[0].Header.KeyID != ""
		if payload == nil && (set == nil || (namesNewKey && !fresh)) {
			return nil, nil, ErrNoKeys
		}
	}
	if payload == nil {
		return nil, nil, errSignature
	}
	return bytes.TrimSpace(payload), set, nil
}

// verify returns nil if no key fits. known says that the token's kid is in the set.
func (s *keySet) verify(signed *jose.JSONWebSignature) (payload []byte, known bool) {
	if s == nil {
		return nil, false
	}
	header := signed.Signatures[0].Header
	for _, key := range s.keys {
		if key.ID != "" && header.KeyID != "" {
			if key.ID != header.KeyID {
				continue
			}
			known = true
		}
		if payload := key.Verify(signed); payload != nil {
			return payload, known
		}
	}
	return nil, known
}
