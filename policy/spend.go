package policy

import (
	"fmt"
	"math/bits"
	"slices"

	"github.com/quotaweir/quotaweir/amount"
)

// price is what a million tokens of each kind cost.
type price struct{ input, output, cached amount.Amount }

type tokenCounts struct{ input, output, cached amount.Amount }

// fromTokens derives tokens or spend from their parts.
func (d *Domain) fromTokens(meter string, in *Input) (a amount.Amount, known bool, err error) {
	var parts [3]amount.Amount
	for i, name := range [...]string{meterInput, meterOutput, meterCached} {
		var given bool
		if parts[i], given, err = d.Amount(name, in); err != nil {
			return 0, true, err
		}
		known = known || given && (meter == meterSpend || name != meterCached)
	}
	switch n := (tokenCounts{parts[0], parts[1], parts[2]}); {
	case meter == meterSpend && n == tokenCounts{} && in.Usage[meterTokens] > 0:
		return 0, known, invalidf("", "tokens alone cannot be priced: send input_tokens and output_tokens")
	case !known:
		return 0, false, nil
	case meter == meterTokens:
		return n.input.Add(n.output), true, nil
	default:
		a, err = d.spend(n, in)
		return a, true, err
	}
}

func (d *Domain) spend(n tokenCounts, in *Input) (amount.Amount, error) {
	model, none := in.Attributes.Get(attrModel), n == tokenCounts{}
	// A report is priced as well as it can be, since the work has happened.
	if !in.Report && n.cached > n.input {
		return 0, invalidf("", "cached_input_tokens is more than input_tokens, of which it is a part")
	}
	if none && (model == "" || in.Report) {
		return 0, nil
	}
	if model == "" {
		return 0, invalidf("", "tokens cannot be priced without a model")
	}
	p, ok := d.prices.Find(model)
	if !ok {
		return 0, invalidf("", "the model %shas no price", d.shownModel(model))
	}
	total, ok := p.of(n)
	if !ok {
		return 0, invalidf("", "the spend is above the largest amount, %v", amount.Max)
	}
	return total, nil
}

func (d *Domain) shownModel(model string) string {
	if slices.Contains(d.Private, attrModel) {
		return ""
	}
	return fmt.Sprintf("%.80q ", model)
}

// of sums in 128 bits and rounds once, to the nearest millionth but never down to 0.
func (p price) of(n tokenCounts) (total amount.Amount, ok bool) {
	// Tokens and prices are both in millionths, and a price is for a million tokens.
	const divisor = uint64(amount.One) * 1_000_000
	var high, low uint64
	for _, term := range [...][2]amount.Amount{{max(n.input-n.cached, 0), p.input}, {n.cached, p.cached}, {n.output, p.output}} {
		h, l := bits.Mul64(uint64(term[0]), uint64(term[1]))
		var carry uint64
		low, carry = bits.Add64(low, l, 0)
		high += h + carry
	}
	if high >= divisor {
		return 0, false
	}
	quotient, rest := bits.Div64(high, low, divisor)
	if quotient > uint64(amount.Max) {
		return 0, false
	}
	if 2*rest >= divisor || quotient == 0 && rest > 0 {
		quotient++
	}
	return min(amount.Amount(quotient), amount.Max), true
}
