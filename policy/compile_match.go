package policy

import (
	"slices"
	"strings"

	"github.com/quotaweir/quotaweir/internal/glob"
	"github.com/quotaweir/quotaweir/internal/yamldoc"
	"github.com/quotaweir/quotaweir/policy/internal/normal"
)

func (c *compiler) match(n *node) (match conditions) {
	d := c.domain
	for _, p := range c.Pairs(n) {
		name := p.Key.Text
		c.attributeMentions = append(c.attributeMentions, mention{name, p.Key})
		a := d.attributes[name]
		if a == nil {
			a = &attribute{name: name}
		}
		cond := condition{
			name: name, body: a.source == fromBody || a.source == fromSize,
			late: a.source == fromClaim || d.hasTenants() && slices.Contains(tenantAttributes, name),
		}
		items := c.OneOrMore(p.Value)
		if len(items) == 0 {
			c.Errorf(p.Value, "%s has an empty list, which nothing matches", name)
		}
		for _, item := range items {
			if item.Kind == yamldoc.Null {
				c.Errorf(item, `%s has no value: write "" to match its absence`, name)
			} else if text, ok := c.Scalar(item); ok {
				cond.written = append(cond.written, text)
				c.matchValue(&cond, a, item)
			}
		}
		cond.arrange()
		match = append(match, cond)
	}
	return match
}

// matchValue adds a value in the spelling that Prepare gives the attribute.
func (c *compiler) matchValue(cond *condition, a *attribute, n *node) {
	text := n.Text
	if a.lowercase {
		text = strings.ToLower(text)
	}
	switch {
	case text == "":
		cond.add("")
		if a.fallback != "" {
			c.Warnf(n, "this can never match: %s has a default, so it is never absent", a.name)
		}
	case a.name == attrPath:
		c.matchPath(cond, text, n)
	case a.name == attrIP && !glob.Is(text):
		network, ok := normal.Network(text)
		if !ok {
			c.Errorf(n, "%q is not an address, a CIDR or a glob", text)
		}
		cond.networks = append(cond.networks, network)
	case a.name == attrHost:
		cond.add(normal.Host(text))
	case a.name == attrMethod && !a.lowercase:
		cond.add(text, strings.ToUpper(text))
	case glob.Is(text):
		cond.add(text)
	default:
		value, err := a.prepare(text)
		if err != nil {
			c.Warnf(n, "this can never match: as a value of %s, %q %v", a.name, text, err)
			value = text
		}
		cond.add(value)
	}
}

func (c *compiler) matchPath(cond *condition, text string, n *node) {
	if strings.ContainsAny(text, "?#") {
		c.Errorf(n, "a path has no query, and only * is a wildcard: for a parameter, declare an attribute with query")
	} else if text[0] != '/' && text[0] != '*' {
		c.Warnf(n, "this can never match an HTTP request: a path begins with /")
	}
	path, _ := normal.Path(text)
	// The written form is for a bypass, which also sees the path as sent.
	forms := []string{path, strings.TrimSuffix(text, "/")}
	// A trailing / is ignored, so /docs/* takes in /docs/, which is /docs.
	forms = append(forms, strings.TrimSuffix(forms[0], "/*"), strings.TrimSuffix(forms[1], "/*"))
	cond.add(slices.DeleteFunc(forms, func(form string) bool { return form == "" })...)
}

func (c *condition) add(values ...string) {
	for _, value := range slices.Compact(values) {
		if glob.Is(value) {
			c.globs = append(c.globs, glob.New(value))
		} else {
			c.exact = append(c.exact, value)
		}
	}
}

func (c *compiler) bypassList(list *node) {
	b := &c.domain.bypass
	for _, item := range c.List(list) {
		match := c.match(item)
		if item.Kind != yamldoc.Scalar && item.Kind != yamldoc.List && len(match) == 0 {
			c.Errorf(item, "an empty bypass would match everything: for that, write enabled: false")
		}
		if slices.ContainsFunc(match, func(cond condition) bool { return cond.late }) {
			b.late = append(b.late, match)
			b.latePath = b.latePath || match.on(attrPath) != nil
			continue
		}
		b.early = append(b.early, match)
		for _, cond := range match {
			if a := c.domain.attributes[cond.name]; a != nil && (a.source == fromQuery || cond.body) {
				b.onAbsence = b.onAbsence || cond.holds(a.fallback) || a.source == fromSize
			}
		}
	}
	b.early, b.late = joinAlike(b.early), joinAlike(b.late)
}
