package policy

import (
	"maps"
	"slices"

	"github.com/quotaweir/quotaweir/internal/pricing"
	"github.com/quotaweir/quotaweir/policy/internal/expr"
)

// maxMeterSteps bounds the meters that one is derived from.
const maxMeterSteps = 16

// priceAttributes are those on which spend depends.
var priceAttributes = []string{attrModel, pricing.AttrProvider, pricing.AttrTier, pricing.AttrSpeed, pricing.AttrProcessing}

// reads is a set of attributes and one of meters.
type reads struct{ attributes, meters map[string]bool }

func newReads() reads { return reads{map[string]bool{}, map[string]bool{}} }

func (r reads) addMatch(match conditions) {
	for _, c := range match {
		r.attributes[c.name] = true
	}
}

func (d *Domain) addVars(r reads, vars []expr.Var) {
	for _, v := range vars {
		switch v.Source {
		case expr.Attribute:
			r.attributes[v.Name] = true
		case expr.Usage:
			d.addMeter(r, v.Name)
		}
	}
}

func (d *Domain) addMeter(r reads, name string) {
	if !r.meters[name] {
		r.meters[name] = true
		d.addMeterInputs(r, name)
	}
}

// addMeterInputs adds what a meter is derived from, and returns how many of those have formulas.
func (d *Domain) addMeterInputs(r reads, name string) (formulas int) {
	if m := d.meters[name]; m != nil {
		for _, c := range m.cases {
			r.addMatch(c.match)
			d.addVars(r, c.amount.vars())
		}
	}
	if name == meterTokens || name == meterSpend {
		d.addMeter(r, meterInput)
		d.addMeter(r, meterOutput)
		d.addMeter(r, meterCached)
	}
	if name == meterSpend {
		for _, attribute := range priceAttributes {
			r.attributes[attribute] = true
		}
	}
	for other := range r.meters {
		if d.meters[other] != nil {
			formulas++
		}
	}
	return formulas
}

// reads returns everything on which the limit's decision depends.
func (l *Limit) reads() reads {
	r := newReads()
	r.addMatch(l.match)
	for _, name := range l.Key {
		r.attributes[name] = true
	}
	if l.when != nil {
		l.domain.addVars(r, l.when.Vars)
	}
	for _, q := range l.quantities() {
		l.domain.addVars(r, q.vars())
	}
	for _, b := range l.bands {
		r.attributes[attrModel] = r.attributes[attrModel] || b.Model != ""
	}
	l.domain.addMeter(r, l.Meter)
	return r
}

// link works out, once, what each request would otherwise have to.
func (d *Domain) link() {
	d.index = newIndex(d.Limits)
	for _, l := range d.Limits {
		r := l.reads()
		parses := d.use(r)
		if parses && !l.Shadow {
			d.body.parsed.limits = append(d.body.parsed.limits, l)
		}
		if byModel := l.match.on(attrModel) != nil || slices.Contains(l.Key, attrModel); byModel && !l.Shadow && d.CountsTokens(l.Meter) {
			d.body.tokensByModel.limits = append(d.body.tokensByModel.limits, l)
		}
		if parses || r.attributes[attrSize] || d.CountsTokens(l.Meter) {
			d.body.wanted.limits = append(d.body.wanted.limits, l)
		}
	}
	r := newReads()
	for _, match := range slices.Concat(d.bypass.early, d.bypass.late) {
		r.addMatch(match)
	}
	d.body.wanted.always = d.use(r)
	if d.hasTenants() {
		d.linkTenants()
	}
	if d.bypass.latePath && slices.Contains(d.Private, attrPath) {
		d.Private = append(d.Private, attrSentPath)
	}
	for _, name := range slices.Sorted(maps.Keys(d.attributes)) {
		a := d.attributes[name]
		if a.changes() {
			d.prepared = append(d.prepared, a)
		}
		if a.source != fromCaller && a.source != fromClaim && d.wants(a) {
			d.fromHTTP = append(d.fromHTTP, a)
		}
	}
}

// linkTenants provides for tenants' own limits, which may be on any meter,
// and for what keys, plans and budgets look at, which may be in the body.
func (d *Domain) linkTenants() {
	r := newReads()
	for _, name := range accountAttributes {
		r.attributes[name] = name != attrModel // which only a price depends on
	}
	for name := range d.meters {
		d.addMeter(r, name)
	}
	d.body.parsed.always = d.use(r)
	if !d.prices.empty() {
		d.addMeter(r, meterSpend)
	}
	d.body.wanted.always = d.use(r) || r.attributes[attrSize] || d.body.wanted.always
}

// use marks attributes as used, and reports whether any is from the body.
func (d *Domain) use(r reads) (body bool) {
	for name, read := range r.attributes {
		if a := d.attributes[name]; a != nil && read {
			a.used = true
			body = body || a.source == fromBody
		}
	}
	d.body.read = d.body.read || body
	return body
}

func (d *Domain) wants(a *attribute) bool {
	return a.used || a.pattern != nil ||
		a.name == attrToken && d.JWT != nil ||
		a.name == attrAccessKey && d.AccessKeys != nil ||
		d.hasTenants() && slices.Contains(accountAttributes, a.name)
}
