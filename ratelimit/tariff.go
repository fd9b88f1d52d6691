package ratelimit

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"time"

	"github.com/quotaweir/quotaweir/internal/account"
	"github.com/quotaweir/quotaweir/internal/quote"
	"github.com/quotaweir/quotaweir/internal/tally"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/store"
)

// Tariff is for the ledger. It returns a function that prices a tenant's reports by the steps
// of [Engine.Report], and counts nothing. It needs no store, and goes by the account that it
// is given, which the engine's own copy may lag.
func (e *Engine) Tariff(domain *policy.Domain, tenant *account.Tenant) (quote.Func, error) {
	profile, err := e.profileOf(tenant)
	if err != nil {
		return nil, err
	}
	return func(ctx context.Context, attrs policy.Attributes, usage Usage, at time.Time) (quote.Quote, error) {
		s := e.openIn(domain)
		defer s.close()
		s.given = profile
		return s.quote(ctx, Descriptor{Attributes: attrs, Usage: usage}, at)
	}, nil
}

// profileOf prefers the engine's copy, whose limits are compiled.
func (e *Engine) profileOf(tenant *account.Tenant) (*account.Profile, error) {
	if known := e.accounts.Tenant(tenant.ID); known != nil {
		had, errHad := known.Entry()
		has, errHas := tenant.Entry()
		if errHad == nil && errHas == nil && bytes.Equal(had.Value, has.Value) {
			return known, nil
		}
	}
	return account.NewProfile(tenant, e.log)
}

// profile returns nil for a tenant that has no account.
func (s *scope) profile(id string) *account.Profile {
	if s.given != nil && s.given.ID == id {
		return s.given
	}
	return s.accounts.Tenant(id)
}

// quote gives its Input even with an error, or when the work is not metered.
func (s *scope) quote(ctx context.Context, d Descriptor, at time.Time) (quote.Quote, error) {
	var q quote.Quote
	q.Input = policy.Input{Attributes: d.Attributes, Usage: d.Usage, Plan: s.given.In(s.domain).Values, Report: true, At: at}
	subjects, err := s.identify(ctx, []Descriptor{d}, admission{})
	if err != nil {
		return q, asError(err)
	}
	for i := range subjects {
		subjects[i].Report, subjects[i].At = true, at
		q.Input = subjects[i].Input
	}
	sel, err := s.selectItems(subjects, pricing{at: at, forgives: func(error) bool { return true }})
	if err != nil {
		return q, asError(err)
	}
	q.Lines = make([]quote.Line, len(sel.Items))
	for i := range sel.Items {
		q.Lines[i] = s.lineOf(&sel.Items[i], at)
	}
	return q, nil
}

func (s *scope) lineOf(it *item, at time.Time) quote.Line {
	s.spare.name = s.appendKey(s.appendPrefix(s.spare.name[:0], it), it.key, it.Own)
	series := sha256.Sum256(s.spare.name)
	line := quote.Line{
		Series: binary.BigEndian.Uint64(series[:]), Charge: it.charge(s.now, it.Amount, ""),
		Start: it.Start, End: it.End, Expires: it.expires(it.limit.Record), Recorded: it.limit.Record,
	}
	line.Amount, line.Tally = it.Amount, ""
	if line.Recorded {
		line.Row = s.usageName(it, at)
	} else {
		line.Row = s.tallyName(tally.Usage, it, at)
	}
	return line
}

// Move is for the ledger. It applies an op whose charges came from [Engine.Tariff], and were billed there.
func (e *Engine) Move(ctx context.Context, op *store.Op) (store.Result, error) {
	result, err := e.store.Apply(ctx, op)
	if err != nil {
		return result, e.reportFailed(ctx, err)
	}
	e.denials.forgetCharged(op)
	return result, nil
}
