package ratelimit

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/quotaweir/quotaweir/internal/bound"
	"github.com/quotaweir/quotaweir/policy"
)

// Check decides a request and, unless it is denied or a dry run, charges it.
// It never waits out a delay: that is the caller's part.
//
// Its errors are [ErrInvalid], [ErrUnknownDomain], ctx's own, and [ErrUnavailable]
// for a store that is misconfigured.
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

// checkBounds refuses what is too large to handle, before any work is done on it.
func checkBounds(descriptors []Descriptor, idempotencyKey string, least Usage) error {
	err := bound.Call(len(descriptors), idempotencyKey)
	for i := 0; i < len(descriptors) && err == nil; i++ {
		err = cmp.Or(bound.Attributes(descriptors[i].Attributes), bound.Usage(descriptors[i].Usage))
	}
	if err = cmp.Or(err, bound.Usage(least)); err != nil {
		return invalidf("%w", err)
	}
	return nil
}

// open finds a call's domain. The caller closes the scope.
func (e *Engine) open(domain string) (*scope, error) {
	if err := e.misconfigured(); err != nil {
		return nil, unavailable(err)
	}
	loaded := e.loaded.Load()
	d := loaded.set.Domain(domain)
	if d == nil {
		if domain == "" {
			return nil, fmt.Errorf("%w: none was named, and the policy has %d", ErrUnknownDomain, len(loaded.set.Domains()))
		}
		return nil, fmt.Errorf("%w %.64q", ErrUnknownDomain, domain)
	}
	s := e.openIn(d)
	if d.JWT != nil {
		s.verifier = loaded.verifiers[d.Name]
	}
	return s, nil
}

func (e *Engine) openIn(d *policy.Domain) *scope {
	s := scopes.Get().(*scope)
	s.Engine, s.domain, s.format, s.now = e, d, formatOf(d), e.clock()
	return s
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
	if slices.ContainsFunc(p.Items, alwaysCharged) {
		ctx = context.WithoutCancel(ctx) // the work may have happened, and its sender will not ask again
	}
	for again := len(p.subjects) > 0; again && cause == nil; {
		if cause = bound.Counters(len(p.Items)); cause != nil {
			break
		}
		if tried, err = s.try(ctx, r, &p, &way, tried); err != nil {
			return nil, err
		}
		if tried.outcome != refused {
			break
		}
		again, cause = s.escalate(&p, &way, r.Least)
	}
	if cause == nil && (tried.outcome == refused || tried.outcome == recalled || tried.outcome == shed) {
		if err = s.chargeDenied(ctx, r, &p, &way, tried); err != nil {
			return nil, err
		}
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

	// rewriter must also agree to a delay that follows a fallback; nil once it has.
	rewriter fallbackHolder
}

func (s *scope) leewayOf(r *Request) leeway {
	way := leeway{domain: s.domain, now: s.now, maxWait: s.domain.MaxDelay, noSlots: r.NoReport, holder: r.Holder}
	way.rewriter, _ = r.Holder.(fallbackHolder)
	if r.MaxDelay > 0 {
		way.maxWait = min(way.maxWait, r.MaxDelay)
	}
	if !r.Deadline.IsZero() {
		way.maxWait = min(way.maxWait, r.Deadline.Sub(s.now))
	}
	return way
}
