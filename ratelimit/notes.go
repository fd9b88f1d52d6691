package ratelimit

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/internal/calendar"
	"github.com/quotaweir/quotaweir/internal/tally"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/store"
)

func hourOf(t time.Time) time.Time { return t.UTC().Truncate(time.Hour) }

// tallyName says whose usage an item is, for the ledger.
func (s *scope) tallyName(kind tally.Kind, it *item, at time.Time) tally.Name {
	attrs := it.sender.Attributes
	text := func(name string) string {
		value := s.redact(s.domain, policy.Attribute{Name: name, Value: attrs.Get(name)})
		return value[:min(len(value), 2*longestPlain)]
	}
	n := tally.Name{
		Kind: kind, Domain: s.counterDomain(it), Tenant: text(attrTenant), KeyID: text(attrKeyID),
		Limit: it.Name, Meter: it.Meter, At: hourOf(at),
	}
	if kind != tally.Denials {
		n.Model = s.models.Admit(n.Tenant, text(attrModel), s.now)
	}
	if tenant := it.sender.tenant; tenant != nil {
		// In a zone such as Asia/Kolkata, the tenant's day begins within an hour.
		zone := tenant.Schedule.Zone(at)
		if midnight := calendar.Start(at.In(zone), zone); midnight.After(n.At) {
			n.At = midnight.UTC()
		}
		if changed := tenant.Schedule.Rule(at).From; changed.After(n.At) {
			n.At = changed.UTC()
		}
	}
	if it.Shape == policy.Quota && it.Start.After(n.At) && it.End.Sub(it.Start) >= time.Hour {
		n.At = it.Start.UTC()
	}
	return n
}

// usageTally names the backlog row in which the store notes what a recorded limit admits.
func (s *scope) usageTally(it *item, at time.Time) string {
	n := s.usageName(it, at)
	s.spare.name = n.Append(s.spare.name[:0])
	return string(s.spare.name)
}

func (s *scope) usageName(it *item, at time.Time) tally.Name {
	n := s.tallyName(tally.Usage, it, at)
	// Windows under an hour are over before they could be restored, and a row each would grow the backlog.
	if (it.Shape == policy.Quota || it.Shape == policy.Rolling) && it.End.Sub(it.Start) >= time.Hour {
		n.CounterKind, n.Counter, n.Expires = storeKinds[it.Shape], it.storeKey(), it.expires(true)
	}
	return n
}

// noteDenial counts a denied request for the ledger.
func (s *scope) noteDenial(items []item) {
	for i := range items {
		it := &items[i]
		recorded := it.Tally != ""
		if recorded && it.Amount > 0 {
			s.notes.add(s.tallyName(tally.Limited, it, s.now), it.Amount)
		}
		if it.denies() && (it.limit.Record || it.sender.tenant != nil) {
			n := s.tallyName(tally.Denials, it, s.now)
			n.KeyID = ""
			s.notes.count(n)
		}
	}
}

func (s *scope) noteFeature(tenant, feature string) {
	// A client picks the name, so only features that some plan has may grow the backlog.
	if !slices.ContainsFunc(s.domain.Plans, func(p policy.Plan) bool { return slices.Contains(p.Features, feature) }) {
		feature = ""
	}
	s.notes.count(tally.Name{Kind: tally.Feature, Domain: s.domain.Name, Tenant: tenant, Limit: feature, At: hourOf(s.now)})
}

const (
	mostNotes    = 100_000
	notesPerSend = 500
)

// pendingNotes sums what denied requests leave for the ledger, so that a flood
// of them costs the store a few calls a second.
type pendingNotes struct {
	mu   sync.Mutex
	sums map[tally.Name]amount.Amount
}

func (p *pendingNotes) count(name tally.Name) { p.add(name, amount.One) }

func (p *pendingNotes) add(name tally.Name, a amount.Amount) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.sums == nil {
		p.sums = map[tally.Name]amount.Amount{}
	}
	if sum, known := p.sums[name]; known || len(p.sums) < mostNotes {
		p.sums[name] = sum.Add(a)
	}
}

func (p *pendingNotes) flush(ctx context.Context, to store.Backlog) (failure error) {
	p.mu.Lock()
	sums := p.sums
	p.sums = nil
	p.mu.Unlock()

	names := make([]tally.Name, 0, len(sums))
	for name := range sums {
		names = append(names, name)
	}
	for part := range slices.Chunk(names, notesPerSend) {
		if failure == nil {
			rows := make([]store.Row, len(part))
			for i := range part {
				rows[i] = store.Row{Name: part[i].String(), Within: sums[part[i]]}
			}
			// After an uncertain failure the rows may be there already, and never count twice.
			if failure = to.Note(ctx, rows...); failure == nil || errors.Is(failure, store.ErrUncertain) {
				continue
			}
		}
		for _, name := range part {
			p.add(name, sums[name])
		}
	}
	return failure
}
