package policy

import (
	"github.com/quotaweir/quotaweir/internal/yamldoc"
)

var meterCaseKeys = []string{"match", "amount"}

func (c *compiler) meterList(n *node) {
	d := c.domain
	d.meters = map[string]*meter{}
	pairs := c.Pairs(n)
	for _, p := range pairs {
		if c.name(n, p.Key, "a meter's name") == meterSlots {
			c.Errorf(p.Key, "slots is what concurrency counts, and has no formula")
		}
		d.meters[p.Key.Text] = &meter{cases: c.meterCases(p.Value)}
	}
	for _, p := range pairs {
		m := d.meters[p.Key.Text]
		if m.reads = newReads(); d.addMeterInputs(m.reads, p.Key.Text) > maxMeterSteps {
			c.Errorf(p.Key, "the meter %s is derived from more than %d others", p.Key.Text, maxMeterSteps)
		} else if m.reads.meters[p.Key.Text] {
			c.Errorf(p.Key, "the meter %s is derived from itself", p.Key.Text)
		}
	}
}

func (c *compiler) meterCases(n *node) (cases []meterCase) {
	if n.Kind != yamldoc.List {
		return []meterCase{{amount: *c.quantity(n, absolute)}}
	}
	for _, item := range c.List(n) {
		f := c.Fields(item, meterCaseKeys...)
		if f["amount"] == nil {
			c.name(item, nil, "amount")
			continue
		}
		if len(cases) > 0 && len(cases[len(cases)-1].match) == 0 {
			c.Warnf(item, "this can never match: the entry before it takes every request")
		}
		cases = append(cases, meterCase{c.match(f["match"]), *c.quantity(f["amount"], absolute)})
	}
	return cases
}
