package policy

import (
	"cmp"
	"slices"
	"strings"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/internal/yamldoc"
	"github.com/quotaweir/quotaweir/policy/internal/expr"
)

var (
	limitKeys = []string{
		"name", "match", "when", "key", "missing", "meter", "rate", "burst", "quota", "per", "timezone",
		"rolling", "concurrency", "lease", "warn", "over", "record", "shadow", "always_charge",
	}
	// foreignKeys are the keys that a limit of each kind cannot have.
	foreignKeys = map[string][]string{
		"quota":       {"burst", "lease"},
		"rate":        {"rolling", "lease"},
		"concurrency": {"burst", "per", "timezone", "rolling", "meter", "always_charge"},
	}
)

// CompileLimits compiles a YAML or JSON list, in the syntax of limits, against
// the domain's meters, prices and plans. It is for a tenant's own limits, which
// are not added to the domain: see [Limit.Match]. Its error is [Problems].
func (d *Domain) CompileLimits(data []byte) ([]*Limit, error) {
	c := newCompiler(&yamldoc.Reader{File: "limits"}, d)
	var limits []*Limit
	for i, doc := range c.Parse(data) {
		if i > 0 {
			c.Errorf(doc.Root, "the limits must be one document")
		}
		doc.Root.Name = "limits"
		limits = c.limitList(doc.Root)
	}
	if c.Failures() > 0 {
		return nil, problems(c.Errors())
	}
	return limits, nil
}

func (c *compiler) limitList(list *node, reservedPrefixes ...string) (limits []*Limit) {
	lines := map[string]int{}
	for _, item := range c.List(list) {
		if item.Kind != yamldoc.Map {
			c.Errorf(item, "a limit must be a mapping with a name, and a rate, quota or concurrency")
			continue
		}
		l := c.limit(item)
		at := cmp.Or(item.Get("name"), item)
		if first, ok := lines[l.Name]; ok && l.Name != "" {
			c.Errorf(at, "there is already a limit named %q, on line %d", l.Name, first)
		}
		for _, prefix := range reservedPrefixes {
			if strings.HasPrefix(l.Name, prefix) {
				c.Errorf(at, "names that begin with %q are kept for tenants' own limits", prefix)
			}
		}
		lines[l.Name], limits = at.Line, append(limits, l)
	}
	return limits
}

func (c *compiler) limit(n *node) *Limit {
	before := c.Failures()
	f := c.Fields(n, limitKeys...)
	l := &Limit{
		Name:    c.name(n, f["name"], "name"),
		Key:     c.attributeNames(f["key"]),
		Shadow:  c.Bool(f["shadow"]) || c.domain.Shadow,
		Record:  c.Bool(f["record"]),
		Meter:   cmp.Or(c.Text(f["meter"]), meterCost),
		domain:  c.domain,
		match:   c.match(f["match"]),
		when:    c.program(f["when"], expr.Bool, absolute),
		missing: missingMode(max(0, c.Choice(f["missing"], "skip", "share", "deny"))),
	}
	l.AlwaysCharge = c.Bool(f["always_charge"])
	if l.when != nil {
		l.whenText = strings.TrimSpace(f["when"].Text)
	}
	if l.Meter == meterSlots {
		c.Errorf(f["meter"], "slots is what concurrency counts: write concurrency and no meter")
	} else if f["meter"] != nil {
		c.meterMentions = append(c.meterMentions, mention{l.Meter, f["meter"]})
	}
	c.shape(l, n, f)
	for _, item := range c.OneOrMore(f["warn"]) {
		l.warn = append(l.warn, *c.quantity(item, relative))
	}
	bands := c.over(l, f["over"])
	if c.Failures() == before {
		c.fixTerms(l, n, bands)
		c.warnOfLimit(l, n, f)
	}
	return l
}

func (c *compiler) shape(l *Limit, n *node, f yamldoc.Fields) {
	kinds := slices.DeleteFunc([]string{"rate", "quota", "concurrency"}, func(key string) bool { return f[key] == nil })
	if len(kinds) == 0 {
		c.Errorf(n, "a limit needs a rate, a quota or a concurrency")
		return
	}
	if len(kinds) > 1 {
		c.Errorf(f[kinds[1]], "a limit cannot have both %s and %s: write two limits", kinds[0], kinds[1])
		return
	}
	kind := kinds[0]
	for _, key := range foreignKeys[kind] {
		if f[key] != nil {
			c.Errorf(f[key], "%s does not go with %s", key, kind)
		}
	}
	l.size = *c.quantity(f[kind], absolute)
	switch {
	case kind == "concurrency":
		l.Shape, l.Meter, l.Lease = Concurrency, meterSlots, c.lease(f["lease"])
		c.wholeSlots(&l.size, f[kind])
		return
	case kind == "rate":
		l.Shape, l.burst = Rate, c.quantity(f["burst"], absolute)
	case c.Bool(f["rolling"]):
		l.Shape = Rolling
	default:
		l.Shape = Quota
	}
	if f["per"] == nil {
		c.Errorf(f[kind], "%s needs a per, such as per: hour", kind)
	}
	l.Period = c.period(l.Shape, f["per"], f["timezone"])
}

func (c *compiler) wholeSlots(q *quantity, at *node) {
	if q != nil && q.value%amount.One != 0 {
		c.Errorf(at, "concurrency must be a whole number")
	}
}

// fixTerms works out the terms now if no request can change them, and checks the bands' order.
func (c *compiler) fixTerms(l *Limit, n *node, bands []*node) {
	for _, q := range l.quantities() {
		if slices.ContainsFunc(q.vars(), func(v expr.Var) bool { return v.Source != expr.Quota }) {
			return
		}
	}
	t, err := l.Terms(&Input{}, nil)
	if err != nil {
		c.Errorf(n, "%v", err)
		return
	}
	for i, b := range l.bands {
		if b.until == nil {
			continue
		}
		if until, _ := c.domain.quantity(b.until, &Input{}, t.Size); until < t.Until(i-1) {
			c.Errorf(bands[i].Get("until"), "until is a total, and %v is below %v, where this band begins", until, t.Until(i-1))
		}
	}
	l.fixed = t
}
