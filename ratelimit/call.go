package ratelimit

import (
	"fmt"
	"sync"
	"time"

	"github.com/quotaweir/quotaweir/internal/jwtauth"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/store"
)

// purpose is why the engine was called.
type purpose uint8

const (
	checking purpose = iota
	reporting
	reading
	administering
)

// call is the working state of one engine method. Calls are pooled, so nothing
// that a method returns may point into one.
type call struct {
	*Engine
	purpose  purpose
	domain   *policy.Domain
	verifier *jwtauth.Verifier
	// now is the clock; at picks the windows, and differs for a late report.
	now, at time.Time

	subjects []subject
	plan
	reaches []reach
	op      store.Op

	// Set for a check.
	request  Request
	maxWait  time.Duration
	held     bool     // the holder gave a place
	left     []string // models that the request has fallen back from
	lastBand engagement
	// withoutFallback is the wait until the request could pass as a model that it has left, or 0.
	withoutFallback time.Duration
	byLeast         bool // the request is judged by Request.Least

	// Set for a report.
	partial bool
	skipped []string

	// degraded means that the store failed, and uncertain that it may have charged all the same.
	degraded, uncertain bool

	matches []policy.Match
	name    []byte
}

var calls = sync.Pool{New: func() any { return new(call) }}

func (e *Engine) begin(domain string, why purpose) (*call, error) {
	loaded := e.loaded.Load()
	d := loaded.set.Domain(domain)
	if d == nil {
		if domain == "" {
			return nil, fmt.Errorf("%w: none was named, and the policy has %d", ErrUnknownDomain, len(loaded.set.Domains()))
		}
		return nil, fmt.Errorf("%w %.64q", ErrUnknownDomain, domain)
	}
	c := e.beginIn(d, why)
	if d.JWT != nil {
		c.verifier = loaded.verifiers[d.Name]
	}
	return c, nil
}

func (e *Engine) beginIn(d *policy.Domain, why purpose) *call {
	c := calls.Get().(*call)
	c.Engine, c.purpose, c.domain = e, why, d
	c.now = e.clock()
	c.at = c.now
	return c
}

func (c *call) end() {
	const worthKeeping = 64
	if cap(c.Items) > worthKeeping || cap(c.subjects) > worthKeeping {
		return
	}
	*c = call{
		subjects: c.subjects[:0], plan: plan{Items: c.Items[:0]}, reaches: c.reaches[:0],
		op: store.Op{Charges: c.op.Charges[:0]}, matches: c.matches[:0], name: c.name[:0],
	}
	calls.Put(c)
}
