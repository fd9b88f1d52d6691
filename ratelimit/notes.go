package ratelimit

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/internal/tally"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/store"
)

func hourOf(t time.Time) time.Time { return t.UTC().Truncate(time.Hour) }

// tallyName says whose usage an item is, for the ledger.
func (c *call) tallyName(kind tally.Kind, it *item) tally.Name {
	attrs := c.subjects[it.Subject].Attributes
	text := func(name string) string {
		value := c.redact(c.domain, policy.Attribute{Name: name, Value: attrs.Get(name)})
		return value[:min(len(value), 2*longestPlain)]
	}
	n := tally.Name{
		Kind: kind, Domain: c.counterDomain(it), Tenant: text(attrTenant), KeyID: text(attrKeyID),
		Limit: it.Name, Meter: it.Meter, At: hourOf(c.at),
	}
	if tenant := c.subjects[it.Subject].tenant; tenant != nil {
		// In a zone such as Asia/Kolkata, the tenant's day begins within an hour.
		const day = 24 * 60 * 60
		_, offset := c.at.In(tenant.BillingCycle.Anchor.Location()).Zone()
		if midnight := c.at.Unix() - (c.at.Unix()+int64(offset))%day; midnight > n.At.Unix() {
			n.At = time.Unix(midnight, 0).UTC()
		}
	}
	if it.Shape == policy.Quota && it.Start.After(n.At) && it.End.Sub(it.Start) >= time.Hour {
		n.At = it.Start.UTC()
	}
	return n
}

// usageTally names the backlog row in which the store notes what a recorded limit admits.
func (c *call) usageTally(it *item) string {
	n := c.tallyName(tally.Usage, it)
	// Windows under an hour are over before they could be restored, and a row each would grow the backlog.
	if (it.Shape == policy.Quota || it.Shape == policy.Rolling) && it.End.Sub(it.Start) >= time.Hour {
		n.CounterKind, n.Counter, n.Expires = storeKinds[it.Shape], it.storeKey(), it.expires(true)
	}
	c.name = n.Append(c.name[:0])
	return string(c.name)
}

// noteDenial counts a denied request for the ledger.
func (c *call) noteDenial() {
	for i := range c.Items {
		it := &c.Items[i]
		recorded := it.Tally != ""
		if recorded && it.Amount > 0 {
			c.notes.add(c.tallyName(tally.Limited, it), it.Amount)
		}
		if it.denies() && (it.limit.Record || c.subjects[it.Subject].tenant != nil) {
			n := c.tallyName(tally.Denials, it)
			n.KeyID = ""
			c.notes.count(n)
		}
	}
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
