package policy

import (
	"slices"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/internal/yamldoc"
)

var (
	bandKeys    = []string{"action", "until", "delay", "model", "rate", "per", "concurrency", "lease"}
	actionNames = []string{"warn", "delay", "fallback_model", "throttle", "block"} // in the order of Action
	actionKeys  = map[Action][]string{
		Warn:          {"action", "until"},
		Delay:         {"action", "until", "delay"},
		FallbackModel: {"action", "until", "model"},
		Throttle:      bandKeys,
		Block:         {"action"},
	}
)

// over adds the limit's bands, and returns where each stands.
func (c *compiler) over(l *Limit, n *node) []*node {
	items := c.OneOrMore(n)
	for i, item := range items {
		f := yamldoc.Fields{"action": item}
		if item.Kind == yamldoc.Map {
			f = c.Fields(item, bandKeys...)
		}
		b, last := c.band(l, item, f), i == len(items)-1
		switch {
		case b.Action == None:
		case b.Action == Block:
			if !last {
				c.Errorf(item, "block must be the last band")
			}
		case i > 0 && (l.Shape == Rate || l.Shape == Concurrency):
			c.Errorf(item, "only a quota takes a list of bands: a %s limit takes one", l.Shape)
		case !last && b.until == nil:
			c.Errorf(item, "this band needs an until, or the next is never reached")
		default:
			l.bands = append(l.bands, b)
		}
	}
	return items
}

func (c *compiler) band(l *Limit, n *node, f yamldoc.Fields) (b band) {
	if f["action"] == nil {
		c.name(n, nil, "action")
	}
	if b.Action = Action(c.Choice(f["action"], actionNames...) + 1); b.Action == None {
		return b
	}
	for key, value := range f {
		if !slices.Contains(actionKeys[b.Action], key) {
			c.Errorf(value, "%s does not go with the action %s", key, b.Action)
		}
	}
	b.Until, b.until = amount.Unlimited, c.quantity(f["until"], relative)
	b.Model = c.bandModel(l, f["model"])
	switch b.Action {
	case Delay:
		b.Delay = c.bandDelay(l, n, f["delay"])
	case Throttle:
		c.throttle(&b, n, f)
	case FallbackModel:
		if f["model"] == nil {
			c.Errorf(n, "fallback_model needs a model, as in {action: fallback_model, model: small-model}")
		}
	default:
	}
	if b.Delay > c.domain.MaxDelay {
		c.Warnf(f["delay"], "a delay above max_delay, %v, becomes a denial", c.domain.MaxDelay)
	}
	return b
}

func (c *compiler) bandModel(l *Limit, n *node) string {
	if n == nil {
		return ""
	}
	d, model := c.domain, c.name(n, n, "model")
	if !d.prices.mayPrice(model) && model != "" && l.Meter == meterSpend && d.meters[meterSpend] == nil {
		c.Errorf(n, "the model %q has no price", model)
	}
	return model
}

func (c *compiler) bandDelay(l *Limit, n, delay *node) time.Duration {
	switch {
	case l.Shape == Concurrency:
		c.Errorf(n, "a concurrency limit cannot delay, as nothing says when a slot will be free")
	case delay != nil:
		return c.positive(delay)
	case l.Shape == Rate:
		return c.domain.MaxDelay
	case l.Shape != 0:
		c.Errorf(n, "on a quota, delay needs a time, as in {action: delay, delay: 5s}")
	}
	return 0
}

func (c *compiler) throttle(b *band, n *node, f yamldoc.Fields) {
	if f["rate"] == nil && f["concurrency"] == nil {
		c.Errorf(n, "throttle needs a rate and per, or a concurrency")
	}
	for _, need := range [][2]string{{"rate", "per"}, {"per", "rate"}, {"delay", "rate"}, {"lease", "concurrency"}} {
		if f[need[0]] != nil && f[need[1]] == nil {
			c.Errorf(f[need[0]], "in a throttle, %s needs a %s", need[0], need[1])
		}
	}
	b.rate, b.Per = c.quantity(f["rate"], relative), c.period(Rate, f["per"], nil).length
	b.Delay = c.Duration(f["delay"])
	if b.concurrency = c.quantity(f["concurrency"], relative); b.concurrency != nil {
		b.Lease = c.lease(f["lease"])
		c.wholeSlots(b.concurrency, f["concurrency"])
	}
	for _, q := range []*quantity{b.rate, b.concurrency} {
		if q != nil && q.percent {
			c.Errorf(f[q.key], "%s cannot be a percentage: only warn and until can", q.key)
		}
	}
}
