package policy

import "github.com/quotaweir/quotaweir/internal/pricing"

// bodyUse says when a domain depends on a request's body.
type bodyUse struct {
	read bool
	// parsed enforce by a value in the body, and so refuse one that they cannot read.
	parsed dependents
	// wanted also has those in shadow, and those that go by size or tokens.
	wanted dependents
	// tokensByModel enforce on tokens or their price, but only for some models or for each by itself.
	tokensByModel dependents
}

// dependents are some limits, or with always set every request.
type dependents struct {
	limits []*Limit
	always bool
}

// NeedsBody reports whether the domain reads an attribute from a request's body.
func (d *Domain) NeedsBody() bool { return d.body.read }

// MayNeedBody reports whether a request's body, its size or its tokens could
// count. raw is what [Domain.FromHTTP] gave before the body came.
func (d *Domain) MayNeedBody(raw Attributes) bool {
	if !d.Enabled || d.Bypassed(raw) && !d.bypass.onAbsence {
		return false
	}
	return d.mayApply(&d.body.wanted, raw)
}

// MayLimitTokens reports whether a limit on tokens or their price would apply to a request
// if it were for the right model. It is for a request whose model cannot be known.
func (d *Domain) MayLimitTokens(raw Attributes) bool {
	return d.Enabled && !d.Shadow && !d.Bypassed(raw) && d.mayApply(&d.body.tokensByModel, raw)
}

// mayApply allows for whatever the body, a token or an access key would add.
func (d *Domain) mayApply(set *dependents, raw Attributes) bool {
	if set.always || len(set.limits) == 0 {
		return set.always
	}
	attrs, err := d.Prepare(raw, nil)
	free := raw.Get(pricing.AttrFree) == pricing.Yes
	for _, l := range set.limits {
		if free && d.CountsTokens(l.Meter) {
			continue
		}
		if err != nil || l.match.holdsSoFar(attrs) {
			return true
		}
	}
	return false
}
