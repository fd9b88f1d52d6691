package pricing

import (
	"time"

	"github.com/quotaweir/quotaweir/amount"
)

// Price is all that one model's calls may cost.
type Price struct {
	// Source says where it is written, for a person.
	Source string
	// Sheets are its rates at different times. The last that holds applies, or else the first.
	Sheets []Sheet
	// Variants replace some of those rates. For each unit, the first that holds applies.
	Variants []Sheet

	// leastSeconds is what a shorter recording is billed as.
	leastSeconds amount.Amount
}

// Sheet is some rates, and when they hold.
type Sheet struct {
	When  Condition
	Rates []Rate
}

// Rate is what [Unit.Per] of a unit cost.
type Rate struct {
	Unit *Unit
	Base amount.Amount
	// tiers, lowest first, replace Base for the whole of a call with more input.
	tiers []tier
}

type tier struct{ above, rate amount.Amount }

// Condition holds if all of its parts do. The zero value always holds.
type Condition struct {
	// Since is when it begins to hold.
	Since time.Time
	// From and Until bound a part of each day in UTC, which may pass midnight. Equal, they are the whole day.
	From, Until time.Duration
	// Above, unless 0, is the most input tokens for which it does not hold.
	Above amount.Amount
	// Attributes are names and the values that they must have.
	Attributes [][2]string
}

// Call is the circumstances of one call.
type Call struct {
	At time.Time
	// Attribute returns an attribute's value, or "".
	Attribute func(name string) string
}

func (c *Condition) holds(call Call, input amount.Amount) bool {
	if call.At.Before(c.Since) || (c.Above > 0 && input <= c.Above) {
		return false
	}
	if c.From != c.Until {
		clock := call.At.Sub(call.At.Truncate(24 * time.Hour))
		if outside := (clock < c.From) == (clock < c.Until); outside == (c.From < c.Until) {
			return false
		}
	}
	for _, a := range c.Attributes {
		if call.Attribute(a[0]) != a[1] {
			return false
		}
	}
	return true
}

// rates has the rate of each unit that has one.
type rates struct {
	has uint64 // by Unit.index
	of  [maxUnits]amount.Amount
}

func (r *rates) fillIn(s *Sheet, input amount.Amount) {
	for i := range s.Rates {
		rate := &s.Rates[i]
		at := rate.Unit.index
		if r.has&(1<<at) != 0 {
			continue
		}
		r.has, r.of[at] = r.has|1<<at, rate.Base
		for _, t := range rate.tiers {
			if input > t.above {
				r.of[at] = t.rate
			}
		}
	}
}

func (p *Price) ratesFor(call Call, input amount.Amount) (r rates) {
	for i := range p.Variants {
		if v := &p.Variants[i]; v.When.holds(call, input) {
			r.fillIn(v, input)
		}
	}
	i := len(p.Sheets) - 1
	for i > 0 && !p.Sheets[i].When.holds(call, input) {
		i--
	}
	r.fillIn(&p.Sheets[i], input)
	r.priceOverlaps()
	return r
}

// overlaps are the tokens that are both cached and of a modality, and the two units that they are a part of.
var overlaps = [][3]*Unit{
	{byName[CachedAudio], byName[Cached], byName[InputAudio]},
	{byName[CachedImage], byName[Cached], byName[InputImage]},
	{byName[CachedVideo], byName[Cached], byName[InputVideo]},
}

// priceOverlaps keeps a token that has two rates from paying both: it pays the cache's.
func (r *rates) priceOverlaps() {
	for _, o := range overlaps {
		if both := uint64(1)<<o[1].index | 1<<o[2].index; r.has&both == both && r.has&(1<<o[0].index) == 0 {
			r.has, r.of[o[0].index] = r.has|1<<o[0].index, r.of[o[1].index]
		}
	}
}

// Free reports whether nothing that the call might use has a price.
func (p *Price) Free(call Call) bool {
	return p.ratesFor(call, 0).of == [maxUnits]amount.Amount{} && p.ratesFor(call, amount.Max).of == [maxUnits]amount.Amount{}
}

// Lacks returns a count that keeps a call from being priced, or "": the call used something, and nothing that has a rate.
func (p *Price) Lacks(call Call, used *Used) (name string) {
	all := used.withWholes()
	r := p.ratesFor(call, all.of[inputUnit.index])
	for i, u := range units {
		switch {
		case all.of[i] == 0:
		case r.has&(1<<i) != 0:
			return ""
		case name == "":
			name = u.Name
		}
	}
	return name
}
