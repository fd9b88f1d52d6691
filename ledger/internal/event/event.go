// Package event reads the signed JSON in which agents report usage.
package event

import (
	"crypto/ed25519"
	"time"
)

// Schema is the value of a usage event's schema field.
const Schema = "kaching.v1.usage"

// Bounds on what agents send.
const (
	MaxBatch = 200
	MaxBytes = 64 << 10
	// MaxSkew is how far an agent's clock may be ahead, of ours or of itself.
	MaxSkew = 5 * time.Minute

	maxID        = 256
	maxMeters    = 64
	maxMeterName = 128
)

// PeakMeter is the one meter whose rollup is a maximum and not a sum.
const PeakMeter = "ram_mb_peak"

// The statuses of a job.
const (
	Running   = "running"
	Succeeded = "succeeded"
	Failed    = "failed"
	Canceled  = "canceled"
)

// Event is a usage event or a heartbeat that is well formed. Its signature is not yet checked.
type Event struct {
	Tenant               string
	AgentID, AgentType   string
	NodeID               string
	JobID, CorrelationID string
	Status               string
	Scope, Model         string
	// Provider picks the model's price in a catalogue.
	Provider string

	// At is the event's time. Like the others, it is in UTC and whole
	// microseconds, as PostgreSQL keeps it. A heartbeat may have none.
	At time.Time
	// Ended is zero if the event gave none.
	Started, Ended time.Time
	// Flagged says that the job ended a little before it started.
	Flagged bool

	// Meters has the metrics, and context_bytes, input_tokens and output_tokens.
	Meters Meters

	KeyID string
	// Canonical is the RFC 8785 form of the whole event.
	Canonical []byte

	signed, signature []byte
}

// SignedBy reports whether the event carries key's signature.
func (e *Event) SignedBy(key ed25519.PublicKey) bool {
	return len(key) == ed25519.PublicKeySize && ed25519.Verify(key, e.signed, e.signature)
}

// Invalid is a fault in an event.
type Invalid struct { //nolint:errname // Reads as event.Invalid, like policy.Invalid.
	// Field is a dotted path, or empty for a fault of the whole.
	Field   string
	Problem string
}

func (e *Invalid) Error() string {
	if e.Field == "" {
		return e.Problem
	}
	return e.Field + ": " + e.Problem
}
