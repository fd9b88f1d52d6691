package ratelimit

import (
	"context"
	"time"

	"github.com/quotaweir/quotaweir/policy"
)

// Check decides a request and, unless it is denied or a dry run, charges it.
// It never waits out a delay: that is the caller's part.
//
// Its errors are [ErrInvalid], [ErrUnknownDomain] and ctx's own.
func (e *Engine) Check(ctx context.Context, r *Request) (*Decision, error) {
	descriptors := r.Descriptors
	if len(descriptors) == 0 {
		descriptors = []Descriptor{{Attributes: r.Attributes, Usage: r.Usage}}
	}
	if err := checkBounds(descriptors, r.IdempotencyKey, r.Least); err != nil {
		return nil, err
	}
	s, err := e.open(r.Domain)
	if err != nil {
		return nil, err
	}
	defer s.close()
	return s.decide(ctx, r, descriptors)
}

// decide takes the steps of a check, each of which has a file of its name. It tries
// plans until one is admitted or none is left. A refused attempt charges nothing,
// and each new plan is a later band or a model not tried before.
func (s *scope) decide(ctx context.Context, r *Request, descriptors []Descriptor) (_ *Decision, err error) {
	var cause error // of a denial that no counter made
	p, way, tried := plan{}, s.leewayOf(r), attempt{}
	p.subjects, cause = s.identify(ctx, descriptors, admission{enforced: true, identified: r.Identified, dryRun: r.DryRun})
	if cause == nil {
		p.selection, cause = s.selectItems(p.subjects, way.pricing())
	}
	for again := len(p.subjects) > 0; again && cause == nil; {
		if tried, err = s.try(ctx, r, &p, &way, tried); err != nil {
			return nil, err
		}
		if tried.outcome != refused {
			break
		}
		again, cause = s.escalate(&p, &way, r.Least)
	}
	return s.answer(r, &p, &tried, cause), nil
}

// leeway is what a check may do in order to pass. Only escalation changes it.
type leeway struct {
	domain  *policy.Domain
	now     time.Time
	maxWait time.Duration
	noSlots bool     // no report will follow to free one
	holder  Holder   // must give a place before a delay; nil once it has
	left    []string // models that the request has fallen back from
	least   Usage    // Request.Least, once the request is judged by it
}

func (s *scope) leewayOf(r *Request) leeway {
	way := leeway{domain: s.domain, now: s.now, maxWait: s.domain.MaxDelay, noSlots: r.NoReport, holder: r.Holder}
	if r.MaxDelay > 0 {
		way.maxWait = min(way.maxWait, r.MaxDelay)
	}
	if !r.Deadline.IsZero() {
		way.maxWait = min(way.maxWait, r.Deadline.Sub(s.now))
	}
	return way
}
