package policy

import (
	"cmp"
	"slices"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/internal/pricing"
	"github.com/quotaweir/quotaweir/policy/internal/expr"
)

const (
	meterCost   = "cost"
	meterSlots  = "slots"
	meterTokens = "tokens"
	meterSpend  = "spend"
	meterInput  = pricing.Input
	meterOutput = pricing.Output
	meterCached = pricing.Cached
)

var tokenMeters = []string{meterTokens, meterSpend, meterInput, meterOutput, meterCached}

// meter is an entry of meters: the first case that matches gives the amount.
type meter struct {
	cases []meterCase
	// reads is every attribute and meter that it depends on, however indirectly.
	reads reads
}

type meterCase struct {
	match  conditions
	amount quantity
}

// Amount prices one meter. What the caller sent wins over a formula. Failing
// both, cost is 1 and any other meter 0; but in a report there are no defaults,
// and known is false unless the meter is given or derived from one that is.
// The error is [*Invalid]. It comes with known false if a report gives tokens
// alone, and the meter needs their price.
func (d *Domain) Amount(meter string, in *Input) (a amount.Amount, known bool, err error) {
	if a, ok := in.Usage[meter]; ok {
		if a < 0 || a > amount.Max {
			return 0, true, invalidf("", "the amount of %s is not from 0 to %v", meter, amount.Max)
		}
		return a, true, nil
	}
	if m := d.meters[meter]; m != nil {
		for i := range m.cases {
			if c := &m.cases[i]; c.match.failing(in.Attributes) == nil {
				return d.formula(meter, &c.amount, in)
			}
		}
	}
	switch {
	case meter == meterTokens:
		return d.tokens(in)
	case meter == meterSpend:
		return d.spend(in, new(pricing.Bill))
	case meter == meterCost && !in.Report:
		return amount.One, true, nil
	}
	return 0, !in.Report, nil
}

func (d *Domain) formula(meter string, q *quantity, in *Input) (a amount.Amount, known bool, err error) {
	known = !in.Report
	for _, v := range q.vars() {
		if !known && v.Source == expr.Usage {
			var failed error
			_, known, failed = d.Amount(v.Name, in)
			err = cmp.Or(err, failed)
		}
	}
	if !known {
		return 0, false, err
	}
	if a, err = d.quantity(q, in, 0); err != nil {
		return 0, true, invalidf("", "the meter %s failed: %v", meter, err)
	}
	return a, true, nil
}

// CountsTokens reports whether a meter is tokens, spend, a part of them, or a formula over them.
func (d *Domain) CountsTokens(meter string) bool {
	if slices.Contains(tokenMeters, meter) {
		return true
	}
	m := d.meters[meter]
	return m != nil && slices.ContainsFunc(tokenMeters, func(name string) bool { return m.reads.meters[name] })
}
