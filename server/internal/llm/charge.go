package llm

import (
	"cmp"
	"maps"
	"strings"

	"github.com/quotaweir/quotaweir/internal/pricing"
)

// Basis is what a charge rests on.
type Basis uint8

const (
	// Stated is the provider's own count, or an error that cost nothing.
	Stated Basis = iota
	// Cut is what an answer that did not end had shown, and an estimate of the rest.
	Cut
	// Unread is the estimate, for an answer that ended without usage that can be read.
	Unread
	// Later is the estimate, for work that goes on in the background.
	Later
)

// Charge returns what a call has cost, as far as its answer shows now. r is nil if none has begun.
func (e *Estimate) Charge(r *Response) (Usage, Basis) {
	if r == nil {
		return e.unserved(), Cut
	}
	t := &r.tally
	u, final := t.usage()
	_, timed := e.Counts[pricing.Seconds]
	if onlyTime := u.Counts[pricing.Seconds] > 0 && u.Counts[pricing.Input] == 0; onlyTime && !timed {
		u.Counts, final = Nothing().Counts, false // the duration of something else than a recording
	}
	basis := Stated
	switch {
	case final:
		// What the request asked for, and the answer does not confirm, is not billed.
		if e.Tier != "" || e.Speed != "" {
			u.Tier, u.Speed = cmp.Or(u.Tier, "default"), cmp.Or(u.Speed, "standard")
		}
		stated := u.Counts
		u.Counts = e.Waived().Counts
		maps.Copy(u.Counts, stated)
	case r.Failed():
		u = e.Waived()
	case r.ID() != "" && (t.pending() || (e.background && !t.failed)):
		// The work goes on unseen, so what has been seen can only raise the estimate.
		e.guessRest(&u, t)
		for name, n := range e.Counts {
			u.Counts[name] = max(u.Counts[name], n)
		}
		u.Tier, u.Speed, basis = e.Tier, e.Speed, Later
	case t.labels[isBlock] != "" && t.written == 0:
		u.Counts[pricing.Input] = cmp.Or(u.Counts[pricing.Input], e.Counts[pricing.Input])
	default:
		u.Tier, u.Speed = cmp.Or(strings.TrimSuffix(u.Tier, "auto"), e.Tier), cmp.Or(u.Speed, e.Speed)
		basis = e.guessRest(&u, t)
	}
	if e.wraps && strings.Contains(e.Model, u.Model) {
		u.Model = ""
	}
	if characters, ok := e.Counts[pricing.Characters]; ok && final {
		u.Counts[pricing.Characters] = characters
	}
	return u, basis
}

// Waived returns the usage of a call that did no work. It names every estimated count, since one that a report leaves out stands.
func (e *Estimate) Waived() Usage {
	u := Nothing()
	for name := range e.Counts {
		u.Counts[name] = 0
	}
	return u
}

// unserved is the estimate as a charge: nothing is known of what served.
func (e *Estimate) unserved() Usage { return Usage{Counts: e.Counts, Tier: e.Tier, Speed: e.Speed} }

// guessRest completes usage that is not final.
func (e *Estimate) guessRest(u *Usage, t *tally) Basis {
	estimate, written := e.Counts[pricing.Output], whole(t.written)
	if !e.Guessed && written <= 2*estimate { // the cap holds, and tokens can be long
		written = min(written, estimate)
	}
	output := max(u.Counts[pricing.Output], written)
	if u.Counts[pricing.Input] == 0 {
		maps.Copy(u.Counts, e.Counts)
	}
	delete(u.Counts, pricing.ProviderCost)
	u.Steps = nil

	// A proxy on the way may end a broken stream cleanly, so an answer that has begun is whole only if it says so.
	cut := !t.over || (t.written > 0 && !t.concluded) || (t.streamed && t.failed)
	switch {
	case !cut || !t.streamed:
		output = max(output, estimate)
	case t.written == 0: // it may have been thinking in silence
		output = max(output, min(estimate, whole(usualAnswer)))
	}
	if _, draws := e.Counts[pricing.OutputImage]; draws {
		u.Counts[pricing.OutputImage] = output
	}
	if u.Counts[pricing.Output] = output; cut {
		return Cut
	}
	return Unread
}
