package client

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/go-json-experiment/json/jsontext"
)

// Event is what a job has used. A running job may send its totals so far again
// and again under one Job.CorrelationID: the latest replaces the others.
type Event struct {
	// ObservedAt is when the usage counts. If it is zero, that is Job.EndedAt,
	// and for a job with no end, the moment at which it is reported. So it is for
	// a job that ended within the last minute but before the latest running report.
	ObservedAt time.Time `json:"observed_at,omitzero"`
	Agent      Agent     `json:"agent"`
	Node       Node      `json:"node"`
	Job        Job       `json:"job"`
	// Metrics maps meters, such as cpu_seconds, to amounts.
	Metrics map[string]float64 `json:"metrics"`
	LLM     LLM                `json:"llm,omitzero"`
}

// Agent is the program that did the work. Each ID takes a seat of the licence.
type Agent struct {
	ID      string `json:"agent_id"`
	Type    string `json:"agent_type"`
	Version string `json:"version,omitzero"`
}

// Node is the machine that did the work.
type Node struct {
	ID            string `json:"node_id"`
	Hostname      string `json:"hostname"`
	HardwareClass string `json:"hw_class,omitzero"`
}

// Job is the work.
type Job struct {
	ID string `json:"job_id"`
	// CorrelationID is unique in the tenant.
	CorrelationID string `json:"correlation_id"`
	// Address says what the job worked on. See [ReporterOptions.Redact].
	Address   string    `json:"ucxl_addr"`
	StartedAt time.Time `json:"started_at,omitzero"`
	EndedAt   time.Time `json:"ended_at,omitzero"`
	// Status is "running", "succeeded", "failed" or "canceled".
	Status string `json:"status"`
	// Meta is kept with the event. Its "scope" selects budgets.
	Meta map[string]any `json:"meta,omitempty"`
}

// LLM is a job's use of a language model.
type LLM struct {
	Model     string `json:"model_name,omitzero"`
	Provider  string `json:"provider,omitzero"`
	TokensIn  int64  `json:"tokens_in"`
	TokensOut int64  `json:"tokens_out"`
}

// maxEventBytes is the server's bound of 64 KiB, less room for the signature.
const maxEventBytes = 63 << 10

// check finds the faults that are better told to the caller now than after a wait in the spool.
func (e *Event) check() error {
	for _, field := range [][2]string{
		{"Agent.ID", e.Agent.ID}, {"Agent.Type", e.Agent.Type}, {"Node.ID", e.Node.ID}, {"Node.Hostname", e.Node.Hostname},
		{"Job.ID", e.Job.ID}, {"Job.CorrelationID", e.Job.CorrelationID}, {"Job.Address", e.Job.Address},
	} {
		if field[1] == "" {
			return fmt.Errorf("%s is required", field[0])
		}
	}
	if e.Job.StartedAt.IsZero() {
		return errors.New("Job.StartedAt is required")
	}
	if !slices.Contains([]string{"running", "succeeded", "failed", "canceled"}, e.Job.Status) {
		return fmt.Errorf("the status %q is not running, succeeded, failed or canceled", e.Job.Status)
	}
	for meter, value := range e.Metrics {
		if !(value >= 0 && value <= 9e12) {
			return fmt.Errorf("the metric %s is %v: it must be from 0 to 9e12", meter, value)
		}
	}
	if e.LLM.TokensIn < 0 || e.LLM.TokensOut < 0 {
		return errors.New("a token count is negative")
	}
	return nil
}

// encode returns the RFC 8785 form of e, which is what gets signed.
func (e *Event) encode(tenant string) ([]byte, error) {
	text, err := json.Marshal(struct {
		Schema string `json:"schema"`
		Tenant string `json:"deployment_id"`
		*Event
	}{"kaching.v1.usage", tenant, e})
	if err == nil {
		err = (*jsontext.Value)(&text).Canonicalize()
	}
	if len(text) > maxEventBytes {
		return nil, fmt.Errorf("the event has %d bytes: at most 63 KiB are allowed", len(text))
	}
	return text, err
}

// appendSigned appends an encoded event with its sig.
func appendSigned(b, event []byte, keyID string, key ed25519.PrivateKey) ([]byte, error) {
	sig, err := json.Marshal(map[string]any{"algo": "ed25519", "key_id": keyID, "signature": ed25519.Sign(key, event)})
	return fmt.Appendf(b, `%s,"sig":%s}`, event[:len(event)-1], sig), err
}

var addressSegment = regexp.MustCompile(`[^/:@?#&=]+`)

// redactor matches the segments of an address that must not leave the machine. Its zero value matches none.
type redactor struct{ secret *regexp.Regexp }

func newRedactor(globs []string) (redactor, error) {
	if len(globs) == 0 {
		return redactor{}, nil
	}
	patterns := make([]string, len(globs))
	for i, glob := range globs {
		// One that spans segments would match nothing, and let the secret through.
		if glob == "" || addressSegment.FindString(glob) != glob {
			return redactor{}, fmt.Errorf("the pattern %q in Redact must be one segment, with none of /:@?#&=", glob)
		}
		patterns[i] = strings.ReplaceAll(regexp.QuoteMeta(glob), `\*`, ".*")
	}
	secret, err := regexp.Compile("(?is)^(?:" + strings.Join(patterns, "|") + ")$")
	return redactor{secret}, err
}

func (r redactor) redact(address string) string {
	if r.secret == nil {
		return address
	}
	return addressSegment.ReplaceAllStringFunc(address, func(segment string) string {
		if r.secret.MatchString(segment) {
			return "REDACTED"
		}
		return segment
	})
}
