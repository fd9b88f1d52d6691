package pricing

import (
	"math/bits"

	"github.com/quotaweir/quotaweir/amount"
)

// Used is [Counts] in the form that a bill takes. The zero value is nothing.
type Used struct{ of [maxUnits]amount.Amount }

// Set sets a count, and reports whether name is a unit's. A call is one request, whatever it says.
func (u *Used) Set(name string, n amount.Amount) bool {
	unit := byName[name]
	if unit == nil || unit == requestUnit {
		return false
	}
	u.of[unit.index] = n
	return true
}

// SetAll sets those of the counts that are units, and reports whether one is not input, output or cached input.
func (u *Used) SetAll(counts Counts) (detailed bool) {
	for name, n := range counts {
		if u.Set(name, n) && name != Input && name != Output && name != Cached {
			detailed = true
		}
	}
	return detailed
}

// Take removes a part.
func (u *Used) Take(part *Used) {
	for i, n := range part.of {
		u.of[i] = max(u.of[i]-n, 0)
	}
}

// withWholes raises each count to its largest part, so that a whole that was left out is not free.
func (u *Used) withWholes() Used {
	all := *u
	for i, n := range u.of {
		for j := i + 1; n > 0 && j < len(units); j++ {
			if units[i].partOf(units[j]) {
				all.of[j] = max(all.of[j], n)
			}
		}
	}
	return all
}

// Nothing reports whether every count is 0.
func (u *Used) Nothing() bool { return *u == Used{} }

// HasTokens reports whether there is any input, cached input or output.
func (u *Used) HasTokens() bool {
	return u.of[inputUnit.index] > 0 || u.of[byName[Cached].index] > 0 || u.of[byName[Output].index] > 0
}

// fine is the parts of a millionth that a bill keeps: every [Unit.Per], in millionths, divides it.
const fine = 9000 * million * uint64(amount.One)

// Bill sums the parts of a call exactly, and rounds once. The zero value is empty.
type Bill struct {
	// Itemized asks for Lines.
	Itemized bool
	Lines    []Line

	millionths amount.Amount
	rest       uint64 // in parts of fine
	tooLarge   bool
}

// Line is one unit on a bill. Count leaves out the parts that have lines of their own.
type Line struct {
	Source            string
	Unit              *Unit
	Count, Rate, Cost amount.Amount
}

// Add bills a call, with any fee for the request itself.
func (b *Bill) Add(p *Price, call Call, used *Used) {
	whole := *used
	whole.of[requestUnit.index] = amount.One
	b.AddStep(p, call, &whole)
}

var secondsUnits = [...]*Unit{byName["audio_seconds"], byName[Seconds]}

// AddStep bills a part of a call, whose own input picks its tier. Each thing used pays the rate of the narrowest unit that has one.
func (b *Bill) AddStep(p *Price, call Call, used *Used) {
	own := used.withWholes().of
	r := p.ratesFor(call, own[inputUnit.index])
	if seconds := max(own[secondsUnits[0].index], own[secondsUnits[1].index]); seconds > 0 && seconds < p.leastSeconds {
		own[secondsUnits[0].index], own[secondsUnits[1].index] = p.leastSeconds, p.leastSeconds
	}
	for left := r.has; left != 0; left &= left - 1 {
		unit := units[bits.TrailingZeros64(left)]
		var billed amount.Amount // as its parts, which came before it
		for done := r.has &^ left; done != 0; done &= done - 1 {
			if part := units[bits.TrailingZeros64(done)]; part.partOf(unit) {
				billed = billed.Add(own[part.index])
			}
		}
		if own[unit.index] = max(own[unit.index]-billed, 0); own[unit.index] > 0 {
			b.addLine(Line{Source: p.Source, Unit: unit, Count: own[unit.index], Rate: r.of[unit.index]})
		}
	}
}

func (b *Bill) addLine(l Line) {
	b.add(&l)
	if b.Itemized {
		var alone Bill
		alone.add(&l)
		l.Cost, _ = alone.Total()
		b.Lines = append(b.Lines, l)
	}
}

func (b *Bill) add(l *Line) {
	divisor := uint64(l.Unit.Per) * uint64(amount.One)
	high, low := bits.Mul64(uint64(l.Count), uint64(l.Rate))
	if high >= divisor {
		b.tooLarge = true
		return
	}
	quotient, rest := bits.Div64(high, low, divisor)
	b.rest += rest * (fine / divisor)
	carry := b.rest / fine
	if b.rest %= fine; quotient > uint64(amount.Max) || quotient+carry > uint64(amount.Max-b.millionths) {
		b.tooLarge = true
		return
	}
	b.millionths += amount.Amount(quotient + carry)
}

// Total rounds to the nearest millionth, but never down to 0. It reports false if that is above the largest amount.
func (b *Bill) Total() (total amount.Amount, ok bool) {
	total = b.millionths
	if 2*b.rest >= fine || (total == 0 && b.rest > 0) {
		total++
	}
	return min(total, amount.Max), !b.tooLarge
}

// Dearest returns the price at which a call costs most, or nil if it costs nothing at any.
func Dearest(prices []*Price, call Call, used *Used) (dearest *Price) {
	var most amount.Amount
	for _, p := range prices {
		var bill Bill
		bill.Add(p, call, used)
		if total, ok := bill.Total(); ok && total > most {
			dearest, most = p, total
		}
	}
	return dearest
}
