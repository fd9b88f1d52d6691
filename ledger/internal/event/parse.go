package event

import (
	"cmp"
	"crypto/ed25519"
	"encoding/base64"
	"fmt"
	"strings"
	"time"

	"github.com/go-json-experiment/json"

	"github.com/quotaweir/quotaweir/amount"
)

// document is an event as sent. Fields that it lacks are kept and signed, but not read.
type document struct {
	Schema       string `json:"schema"`
	DeploymentID string `json:"deployment_id"`
	ObservedAt   string `json:"observed_at"`
	Agent        struct {
		ID   string `json:"agent_id"`
		Type string `json:"agent_type"`
	} `json:"agent"`
	Node struct {
		ID       string `json:"node_id"`
		Hostname string `json:"hostname"`
	} `json:"node"`
	Job struct {
		ID            string `json:"job_id"`
		CorrelationID string `json:"correlation_id"`
		Address       string `json:"ucxl_addr"`
		StartedAt     string `json:"started_at"`
		EndedAt       string `json:"ended_at"`
		Status        string `json:"status"`
		Meta          struct {
			Scope string `json:"scope"`
		} `json:"meta"`
	} `json:"job"`
	Metrics map[string]*float64 `json:"metrics"`
	LLM     struct {
		Model     string   `json:"model_name"`
		Provider  any      `json:"provider"`
		TokensIn  *float64 `json:"tokens_in"`
		TokensOut *float64 `json:"tokens_out"`
	} `json:"llm"`
	Sig struct {
		Algo      string `json:"algo"`
		KeyID     string `json:"key_id"`
		Signature string `json:"signature"`
	} `json:"sig"`
}

// Parse reads a usage event. Its errors are *[Invalid].
func Parse(raw []byte) (*Event, error) { return parse(raw, (*reader).usage) }

// ParseHeartbeat reads an event that needs only its identity and status.
func ParseHeartbeat(raw []byte) (*Event, error) { return parse(raw, (*reader).identity) }

func parse(raw []byte, read func(*reader)) (*Event, error) {
	canonical, err := canonicalize(raw)
	if err != nil {
		return nil, err
	}
	r := reader{event: &Event{Canonical: canonical}}
	if err := json.Unmarshal(canonical, &r.doc); err != nil {
		return nil, describe(err)
	}
	read(&r)
	r.signature()
	if r.fault != nil {
		return nil, r.fault
	}
	if r.event.signed, err = withoutSig(canonical); err != nil {
		return nil, describe(err)
	}
	return r.event, nil
}

// reader fills an event from a document, and keeps the first fault.
type reader struct {
	doc   document
	event *Event
	fault *Invalid
}

func (r *reader) failf(field, format string, args ...any) {
	if r.fault == nil {
		r.fault = &Invalid{Field: field, Problem: fmt.Sprintf(format, args...)}
	}
}

func (r *reader) identity() {
	d, e := &r.doc, r.event
	e.Tenant = r.id("deployment_id", d.DeploymentID)
	e.AgentID = r.id("agent.agent_id", d.Agent.ID)
	e.AgentType = r.id("agent.agent_type", d.Agent.Type)
	e.NodeID = r.id("node.node_id", d.Node.ID)
	e.JobID = r.id("job.job_id", d.Job.ID)
	e.CorrelationID = r.text("job.correlation_id", d.Job.CorrelationID)
	e.Scope = r.text("job.meta.scope", d.Job.Meta.Scope)
	e.Model = r.text("llm.model_name", d.LLM.Model)
	// The first release took any value here, so one that names no provider is still no fault.
	if name, ok := d.LLM.Provider.(string); ok && len(name) <= maxID && !strings.ContainsRune(name, 0) {
		e.Provider = name
	}
	e.At = r.time("observed_at", d.ObservedAt)
	switch e.Status = r.required("job.status", d.Job.Status); e.Status {
	case Running, Succeeded, Failed, Canceled:
	default:
		r.failf("job.status", "%.64q is not running, succeeded, failed or canceled", e.Status)
	}
}

func (r *reader) usage() {
	d, e := &r.doc, r.event
	if d.Schema != Schema {
		r.failf("schema", "must be %q", Schema)
	}
	r.identity()
	r.required("node.hostname", d.Node.Hostname)
	r.required("job.correlation_id", d.Job.CorrelationID)
	r.required("job.ucxl_addr", d.Job.Address)
	e.Started = r.time("job.started_at", r.required("job.started_at", d.Job.StartedAt))
	e.Ended = r.time("job.ended_at", d.Job.EndedAt)
	e.At = cmp.Or(e.At, e.Ended, e.Started)
	if e.Flagged = !e.Ended.IsZero() && e.Ended.Before(e.Started); e.Flagged && e.Started.Sub(e.Ended) > MaxSkew {
		r.failf("job.ended_at", "is more than 5 minutes before job.started_at")
	}
	r.meters()
}

// TimeField names the field that gave the event its time.
func (e *Event) TimeField() string {
	var doc document
	switch _ = json.Unmarshal(e.Canonical, &doc); { // It was read once already.
	case doc.ObservedAt != "":
		return "observed_at"
	case doc.Job.EndedAt != "":
		return "job.ended_at"
	}
	return "job.started_at"
}

func (r *reader) meters() {
	d := &r.doc
	if d.Metrics == nil {
		r.failf("metrics", "is required")
	}
	if len(d.Metrics) > maxMeters {
		r.failf("metrics", "has %d meters: at most %d are allowed", len(d.Metrics), maxMeters)
	}
	meters := make(Meters, len(d.Metrics)+5)
	set := func(object, field, meter string, number *float64) {
		if number == nil {
			return
		}
		a, err := amount.FromFloat(*number)
		if err != nil {
			r.failf(object+"."+field, "%v", err)
		}
		meters[meter] = a
	}
	for name, number := range d.Metrics {
		if name == "" || len(name) > maxMeterName || strings.ContainsRune(name, 0) {
			r.failf("metrics", "the name %.64q must have from 1 to %d bytes, and no NUL", name, maxMeterName)
		}
		set("metrics", name, name, number)
	}
	if d.Metrics["context_bytes"] == nil {
		set("metrics", "context_bytes_written", "context_bytes", d.Metrics["context_bytes_written"])
	}
	set("llm", "tokens_in", "input_tokens", d.LLM.TokensIn)
	set("llm", "tokens_out", "output_tokens", d.LLM.TokensOut)
	r.event.Meters = meters
}

func (r *reader) signature() {
	sig := &r.doc.Sig
	if r.required("sig.algo", sig.Algo) != "ed25519" {
		r.failf("sig.algo", `must be "ed25519"`)
	}
	r.event.KeyID = r.id("sig.key_id", sig.KeyID)
	r.event.signature = Base64(r.required("sig.signature", sig.Signature))
	if len(r.event.signature) != ed25519.SignatureSize {
		r.failf("sig.signature", "must be %d bytes in base64", ed25519.SignatureSize)
	}
}

// Base64 decodes either alphabet, with or without padding. It returns nil for anything else.
func Base64(text string) []byte {
	encoding := base64.RawStdEncoding
	if strings.ContainsAny(text, "-_") {
		encoding = base64.RawURLEncoding
	}
	raw, err := encoding.Strict().DecodeString(strings.TrimRight(text, "=\r\n"))
	if err != nil {
		return nil
	}
	return raw
}

func (r *reader) required(field, value string) string {
	if value == "" {
		r.failf(field, "is required")
	}
	return value
}

func (r *reader) id(field, value string) string { return r.text(field, r.required(field, value)) }

// text checks a value that becomes a column and part of an index.
func (r *reader) text(field, value string) string {
	if len(value) > maxID {
		r.failf(field, "has %d bytes: at most %d are allowed", len(value), maxID)
	}
	if strings.ContainsRune(value, 0) {
		r.failf(field, "must not hold a NUL character")
	}
	return value
}

func (r *reader) time(field, value string) time.Time {
	if value == "" {
		return time.Time{}
	}
	t, err := time.Parse(time.RFC3339Nano, strings.ToUpper(value))
	if err != nil || t.Unix() < 0 {
		r.failf(field, "%.64q is not a time since 1970 with an offset, such as 2026-01-31T09:30:00Z", value)
	}
	return t.UTC().Truncate(time.Microsecond)
}
