package rls

import (
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/policy"
)

// unit is RateLimit.Unit. The request's enum lacks the week, but 7 is taken for one.
type unit uint32

const (
	unknownUnit unit = iota
	second
	minute
	hour
	day
	month
	year
	week
)

// lengths are as Envoy counts them.
var lengths = [...]time.Duration{
	second: time.Second,
	minute: time.Minute,
	hour:   time.Hour,
	day:    24 * time.Hour,
	month:  30 * 24 * time.Hour,
	year:   365 * 24 * time.Hour,
	week:   7 * 24 * time.Hour,
}

// unitOf names a period. One such as 30s has no name: unit_multiplier could give
// it one, but Envoy before 1.40 would ignore that and announce a wrong window.
func unitOf(p *policy.Period) unit {
	if length := p.Length(); length != 0 {
		for u := second; u <= week; u++ {
			if lengths[u] == length {
				return u
			}
		}
		return unknownUnit
	}
	switch p.String() {
	case "week":
		return week
	case "month":
		return month
	case "year":
		return year
	}
	return unknownUnit
}

// override returns the limit that Envoy sent with a descriptor, or nil.
func (d *descriptor) override() (*policy.Limit, error) {
	if !d.overridden {
		return nil, nil
	}
	if d.unit == unknownUnit || d.unit > week {
		return nil, invalidf("a descriptor's limit override has no valid unit (%d)", int32(d.unit))
	}
	per := lengths[d.unit]
	if d.multiplier.set {
		if most := uint64(10 * lengths[year] / per); d.multiplier.value == 0 || d.multiplier.value > most {
			return nil, invalidf("an override's unit_multiplier is %d: it must be from 1 to %d (ten years)", d.multiplier.value, most)
		}
		per *= time.Duration(d.multiplier.value)
	}
	return policy.Override(amount.Amount(d.count)*amount.One, per), nil
}
