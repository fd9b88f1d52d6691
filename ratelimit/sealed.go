package ratelimit

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/store"
)

// secret names a record and encrypts it. The store never sees the secret, so
// a dump of it shows no private attribute, and nobody can forge a record's name.
type secret [16]byte

const sealedVersion = 1

func (s *secret) derive(use byte) [sha256.Size]byte {
	return sha256.Sum256(append([]byte{use}, s[:]...))
}

func (s *secret) id() string {
	sum := s.derive('n')
	return base64.RawURLEncoding.EncodeToString(sum[:hashLen])
}

func (s *secret) cipher() (cipher.AEAD, error) {
	key := s.derive('k')
	block, err := aes.NewCipher(key[:])
	if err != nil {
		return nil, err
	}
	return cipher.NewGCMWithRandomNonce(block)
}

// seal returns a record of v: a version byte, then JSON under AES-GCM.
func (s *secret) seal(key store.Key, v any, ttl time.Duration) (*store.Record, error) {
	plain, errJSON := json.Marshal(v)
	aead, errKey := s.cipher()
	if err := errors.Join(errJSON, errKey); err != nil {
		return nil, fmt.Errorf("seal a record: %w", err)
	}
	return &store.Record{Key: key, Value: aead.Seal([]byte{sealedVersion}, nil, plain, nil), TTL: ttl}, nil
}

func (s *secret) open(sealed []byte, v any) error {
	if len(sealed) == 0 || sealed[0] != sealedVersion {
		return errors.New("the stored record is of an unknown format")
	}
	aead, err := s.cipher()
	if err != nil {
		return err
	}
	plain, err := aead.Open(nil, nil, sealed[1:], nil)
	if err != nil {
		return fmt.Errorf("the stored record is damaged: %w", err)
	}
	return json.Unmarshal(plain, v)
}

// homeShard is where a plan's records go, to be atomic with its first counter.
func (p *plan) homeShard() uint16 {
	if len(p.Items) == 0 {
		return 0
	}
	return p.Items[0].Shard
}

// restore finds the limits of a saved plan. A limit that has left the policy
// since, or was never in it, is known by what the plan says of it.
func (p *plan) restore(domain *policy.Domain) {
	for i := range p.Items {
		it := &p.Items[i]
		at := slices.IndexFunc(domain.Limits, func(l *policy.Limit) bool {
			return l.Name == it.Name && l.Meter == it.Meter && l.Shadow == it.Shadow && (l.Shape == it.Shape || it.Throttle)
		})
		if at >= 0 {
			it.limit = domain.Limits[at]
		} else {
			it.limit = &policy.Limit{Name: it.Name, Meter: it.Meter, Shape: it.Shape, Shadow: it.Shadow, Record: it.Tally != ""}
		}
	}
}
