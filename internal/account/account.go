// Package account is the stored form of tenants and access keys: what the
// ledger publishes to the store's accounts table, and every engine copies.
package account

import (
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"strings"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/store"
)

// Table is the store table that holds accounts. Its name carries the format version.
const Table = "accounts.v1"

// Entry keys in [Table].
const (
	// CompleteKey is published last, with any value, after a whole set of
	// accounts. Until an engine sees it in a table that has started anew, it
	// keeps the accounts that it had.
	CompleteKey  = "complete"
	TenantPrefix = "t:"
	KeyPrefix    = "k:"
)

// Tenant is what a decision needs to know of a tenant.
type Tenant struct {
	ID  string `json:"id"`
	Org string `json:"org,omitempty"`
	// Plan is empty, or unknown to the domain, for the first plan.
	Plan string `json:"plan,omitempty"`
	// Values override the plan's.
	Values map[string]amount.Amount `json:"values,omitempty"`
	// Features are granted beside the plan's.
	Features []string `json:"features,omitempty"`

	// The billing cycle is a week or a month from Anchor, a date such as
	// 2026-01-31 in Timezone. Without an anchor it is the calendar's.
	Timezone string `json:"timezone,omitempty"`
	Weekly   bool   `json:"weekly,omitempty"`
	Anchor   string `json:"anchor,omitempty"`
	// Cycles has every rule, oldest first, once the cycle has been changed. It then
	// outranks the three fields above, which are the rule in force for older engines.
	Cycles []Rule `json:"cycles,omitempty"`

	// Limits are the tenant's own, as a list in the policy's syntax for limits.
	// Their counters are shared by every domain.
	Limits json.RawMessage `json:"limits,omitempty"`
	// Only lists, by attribute, the values that a hard licence has room for. A
	// request with any other value of that attribute is forbidden.
	Only map[string][]string `json:"only,omitempty"`
}

// Key is what a decision needs to know of an access key. A disabled key is not published.
type Key struct {
	ID     string `json:"id"`
	Tenant string `json:"tenant"`
	// Origins are globs. No origins, or no services, means any.
	Origins       []string  `json:"origins,omitempty"`
	RequireOrigin bool      `json:"require_origin,omitempty"`
	Services      []string  `json:"services,omitempty"`
	Expires       time.Time `json:"expires,omitzero"`
}

// Hash is the SHA-256 of an access key's secret.
type Hash = [sha256.Size]byte

// HashOf hashes a secret. Secrets are long and random, so they need no salt.
func HashOf(secret string) Hash { return sha256.Sum256([]byte(secret)) }

// Entry returns the table entry that publishes t.
func (t *Tenant) Entry() (store.Entry, error) { return entry(TenantPrefix+t.ID, t) }

// Entry returns the table entry that publishes k for the secret with that hash.
func (k *Key) Entry(hash Hash) (store.Entry, error) { return entry(KeyEntryName(hash), k) }

// KeyEntryName returns the entry key of a secret. An entry with no value withdraws it.
func KeyEntryName(hash Hash) string { return KeyPrefix + base64.RawURLEncoding.EncodeToString(hash[:]) }

// ParseKeyEntryName undoes [KeyEntryName].
func ParseKeyEntryName(name string) (hash Hash, ok bool) {
	text, ok := strings.CutPrefix(name, KeyPrefix)
	raw, err := base64.RawURLEncoding.DecodeString(text)
	if !ok || err != nil || len(raw) != len(hash) {
		return hash, false
	}
	return Hash(raw), true
}

func entry(key string, v any) (store.Entry, error) {
	value, err := json.Marshal(v)
	if err != nil {
		return store.Entry{}, fmt.Errorf("encode account %s: %w", key, err)
	}
	return store.Entry{Key: key, Value: value}, nil
}
