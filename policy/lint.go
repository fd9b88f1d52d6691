package policy

import (
	"maps"
	"net/netip"
	"slices"
	"strings"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/internal/glob"
	"github.com/quotaweir/quotaweir/internal/yamldoc"
)

// warnOfLimit warns of a sound limit that cannot do what it seems to.
func (c *compiler) warnOfLimit(l *Limit, n *node, f yamldoc.Fields) {
	d := c.domain
	if why := l.neverMatches(); why != "" {
		c.Warnf(n, "the limit %s can never match: %s", l.Name, why)
	}
	if l.Meter == meterSpend && d.prices.empty() && d.meters[meterSpend] == nil {
		c.Warnf(f["meter"], "there are no prices, so every request with a model is denied unless it sends its own spend")
	}
	if f["missing"] != nil && len(l.Key) == 0 {
		c.Warnf(f["missing"], "missing has no effect on a limit with no key")
	}
	t := l.fixed
	if t == nil {
		return
	}
	if l.Shape == Rate && l.burst == nil && t.Size > 0 && t.Size < amount.One && l.Meter == meterCost && d.meters[meterCost] == nil {
		c.Warnf(f["rate"], "burst defaults to the rate, %v, which a request of cost 1 never fits: set burst", t.Size)
	}
	if len(t.Warn) > 0 && slices.Max(t.Warn) > t.Until(len(t.Bands)-1) {
		c.Warnf(f["warn"], "warn is at %v, but requests are blocked above %v", slices.Max(t.Warn), t.Until(len(t.Bands)-1))
	}
}

func (l *Limit) neverMatches() (why string) {
	d := l.domain
	if l.when != nil && len(l.when.Vars) == 0 {
		if result, err := l.when.Eval(nil); err == nil && !result.Bool {
			return "its when is always false"
		}
	}
	for _, name := range l.Key {
		if c := l.match.on(name); c != nil && l.missing == skipMissing && slices.Equal(c.written, []string{""}) {
			return "it is keyed on " + name + ", and matches only where that is absent"
		}
	}
	for _, match := range slices.Concat(d.bypass.early, d.bypass.late) {
		if !slices.ContainsFunc(match, func(c condition) bool { return !c.covers(l.match.on(c.name)) }) {
			return "all that it matches is bypassed"
		}
	}
	return ""
}

// covers reports whether c surely holds wherever other does.
func (c *condition) covers(other *condition) bool {
	if other == nil {
		return false
	}
	for _, value := range other.exact {
		if !c.holds(value) {
			return false
		}
	}
	for _, g := range other.globs {
		if !slices.ContainsFunc(c.globs, func(wider glob.Glob) bool { return wider.Match(g.String()) }) {
			return false
		}
	}
	for _, network := range other.networks {
		if !slices.ContainsFunc(c.networks, func(wider netip.Prefix) bool { return wider.Bits() <= network.Bits() && wider.Overlaps(network) }) {
			return false
		}
	}
	return true
}

// warnOfTypos only warns, since a trusted caller may send an attribute or a meter of any name.
func (c *compiler) warnOfTypos() {
	d := c.domain
	attributes := slices.Sorted(maps.Keys(d.attributes))
	if d.hasTenants() {
		attributes = slices.Concat(attributes, tenantAttributes, accountAttributes)
	}
	for _, l := range d.Limits {
		// A name that keys a limit is taken as meant, for the sake of private and expressions.
		for _, name := range l.Key {
			if len(attributes) < 2*maxAttributes && yamldoc.Nearest(name, attributes) == "" {
				attributes = append(attributes, name)
			}
		}
	}
	meters := slices.Concat([]string{meterCost}, tokenMeters, slices.Sorted(maps.Keys(d.meters)))
	for _, m := range c.attributeMentions {
		switch likely := nearMiss(m.name, attributes); {
		case slices.Contains(meters, m.name) && !slices.Contains(attributes, m.name):
			c.Warnf(m.at, "%s is read as an attribute; an expression reads the meter as usage.%[1]s", m.name)
		case likely != "":
			c.Warnf(m.at, "the attribute %q is not declared; did you mean %q?", m.name, likely)
		}
	}
	for _, m := range c.meterMentions {
		if likely := nearMiss(m.name, meters); likely != "" {
			c.Warnf(m.at, "the meter %q is 0 unless the caller sends it; did you mean %q?", m.name, likely)
		}
	}
}

// nearMiss returns the known name that an unknown one resembles. Names that
// differ only in a number, as shard1 and shard2 do, are meant to.
func nearMiss(name string, known []string) string {
	if slices.Contains(known, name) {
		return ""
	}
	likely := yamldoc.Nearest(name, known)
	if strings.TrimRight(likely, "0123456789") == strings.TrimRight(name, "0123456789") {
		return ""
	}
	return likely
}
