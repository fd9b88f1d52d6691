// Package eventtest makes signed events for tests.
package eventtest

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"maps"
	"strings"
	"time"

	"github.com/go-json-experiment/json/jsontext"
)

// KeyID names the key that [Doc.Sign] uses.
const KeyID = "k1"

// Key returns a tenant's signing key, which follows from its name.
func Key(tenant string) ed25519.PrivateKey {
	seed := sha256.Sum256([]byte(tenant))
	return ed25519.NewKeyFromSeed(seed[:])
}

// PublicKey returns the public half of [Key] in base64.
func PublicKey(tenant string) string {
	return base64.StdEncoding.EncodeToString(Key(tenant).Public().(ed25519.PublicKey))
}

// Doc is an event without its signature.
type Doc map[string]any

// New returns the event of a job that ran for a minute and succeeded at the given time.
func New(tenant, correlationID string, at time.Time) Doc {
	return Doc{
		"schema": "kaching.v1.usage", "deployment_id": tenant,
		"agent": Doc{"agent_id": "agent-1", "agent_type": "coder"},
		"node":  Doc{"node_id": "node-1", "hostname": "host-1"},
		"job": Doc{
			"job_id": "job-" + correlationID, "correlation_id": correlationID, "ucxl_addr": "ucxl://team/project/task",
			"started_at": at.Add(-time.Minute), "ended_at": at, "status": "succeeded",
		},
		"metrics": Doc{},
	}
}

// Set changes the field at a dotted path. A nil value removes it.
func (d Doc) Set(path string, value any) Doc {
	name, rest, nested := strings.Cut(path, ".")
	switch {
	case nested:
		if d[name] == nil {
			d[name] = Doc{}
		}
		d[name].(Doc).Set(rest, value)
	case value == nil:
		delete(d, name)
	default:
		d[name] = value
	}
	return d
}

// Sign returns the event as JSON, signed with its tenant's [Key].
func (d Doc) Sign() []byte {
	tenant, _ := d["deployment_id"].(string)
	return d.SignWith(KeyID, Key(tenant))
}

// SignWith returns the event as JSON, signed with key.
func (d Doc) SignWith(keyID string, key ed25519.PrivateKey) []byte {
	signed := maps.Clone(d)
	signed["sig"] = Doc{"algo": "ed25519", "key_id": keyID, "signature": ed25519.Sign(key, d.canonical())}
	return signed.canonical()
}

func (d Doc) canonical() []byte {
	text, err := json.Marshal(d)
	if err == nil {
		err = (*jsontext.Value)(&text).Canonicalize()
	}
	if err != nil {
		panic(err)
	}
	return text
}
