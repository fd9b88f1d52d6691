package policy

import (
	"regexp"
	"slices"
	"strings"

	"github.com/quotaweir/quotaweir/internal/yamldoc"
)

const (
	attrMethod    = "method"
	attrHost      = "host"
	attrPath      = "path"
	attrIP        = "ip"
	attrModel     = "model"
	attrSize      = "size"
	attrToken     = "token"
	attrAccessKey = "access_key"
	attrOrigin    = "origin"
)

var (
	// tenantAttributes are set by a good access key.
	tenantAttributes = []string{"tenant", "org", "plan", "key_id"}
	// accountAttributes are what keys, plans and tenants' own limits look at.
	accountAttributes = []string{"tenant", "plan", attrOrigin, "service", "feature", "scope", attrModel}

	sourceKeys    = []string{"header", "query", "claim", "metadata", "body"} // in the order of source
	attributeKeys = append([]string{"default", "lowercase", "pattern", "type", "count"}, sourceKeys...)

	headerToken = regexp.MustCompile("^:?[a-z0-9!#$%&'*+.^_`|~-]+$")
	listIndex   = regexp.MustCompile(`\[(\d+)\]`)
)

func (d *Domain) builtIns() map[string]*attribute {
	list := []*attribute{
		{name: attrMethod, source: fromMethod},
		{name: attrHost, source: fromHost},
		{name: attrPath, source: fromPath},
		{name: attrIP, source: fromPeer},
		{name: "principal", source: fromPrincipal},
		{name: attrSize, source: fromSize},
		{name: attrModel, source: fromBody, from: attrModel, bodyPath: []string{attrModel}},
		{name: attrToken, source: fromBearer},
		{name: attrAccessKey},
	}
	if d.AccessKeys != nil {
		list = append(list,
			&attribute{name: attrAccessKey, source: fromHeader, from: d.AccessKeys.Header},
			&attribute{name: attrOrigin, source: fromHeader, from: "origin"})
	}
	byName := map[string]*attribute{}
	for _, a := range list {
		byName[a.name] = a
	}
	return byName
}

func (c *compiler) attributeList(n *node) {
	d := c.domain
	d.attributes = d.builtIns()
	pairs := c.Pairs(n)
	if len(pairs) > maxAttributes {
		c.Errorf(n, "there are %d attributes, and the most is %d", len(pairs), maxAttributes)
	}
	for _, p := range pairs {
		name := c.name(n, p.Key, "an attribute's name")
		if d.attributes[name] == nil {
			d.attributes[name] = &attribute{name: name}
		}
		a, f := d.attributes[name], c.Fields(p.Value, attributeKeys...)
		c.attributeSource(a, f)
		c.attributeOptions(a, f)
		if a.source == fromClaim && d.JWT == nil {
			c.Warnf(p.Key, "%s comes from a claim, but with no jwt section no token is verified", name)
		}
		forgeable := a.source == fromHeader || a.source == fromQuery || a.source == fromBody
		if forgeable && d.AccessKeys != nil && !d.AccessKeys.Required && slices.Contains(tenantAttributes, name) {
			c.Warnf(p.Key, "a client with no access key can choose its own %s", name)
		}
	}
}

func (c *compiler) attributeSource(a *attribute, f yamldoc.Fields) {
	given := ""
	for i, key := range sourceKeys {
		n := f[key]
		if n == nil {
			continue
		}
		if given != "" {
			c.Errorf(n, "an attribute has one source, but this has both %s and %s", given, key)
		}
		given, a.source, a.from = key, fromHeader+source(i), c.Text(n)
		if a.source == fromHeader {
			a.from = c.headerName(n)
		}
		if a.source == fromBody && a.from != "" {
			path := strings.TrimPrefix(listIndex.ReplaceAllString(strings.TrimPrefix(a.from, "$"), ".$1"), ".")
			if a.bodyPath = strings.Split(path, "."); slices.Contains(a.bodyPath, "") || strings.ContainsAny(path, "[]*") {
				c.Errorf(n, "%q is not a path of keys and indexes, such as user.id or items[0].sku", a.from)
			}
		}
	}
	if a.count = c.Bool(f["count"]); a.count && (given == "" || a.source == fromClaim) {
		c.Errorf(f["count"], "count needs a header, query, metadata or body to count in")
	}
}

func (c *compiler) attributeOptions(a *attribute, f yamldoc.Fields) {
	a.lowercase = c.Bool(f["lowercase"])
	a.number = c.Choice(f["type"], "string", "number") == 1 || a.count
	if pattern := c.Text(f["pattern"]); pattern != "" {
		// Alone first, so that a stray ) cannot close the group that anchors it.
		_, err := regexp.Compile(pattern)
		if err == nil {
			a.pattern, err = regexp.Compile(`^(?:` + pattern + `)$`)
		}
		if err != nil {
			c.Errorf(f["pattern"], "pattern: %v", err)
		}
	}
	if text, ok := c.Scalar(f["default"]); ok {
		if number, err := yamldoc.ParseAmount(text); a.number && err == nil {
			text = number.String()
		}
		var err error
		if a.fallback, err = a.prepare(text); err != nil {
			c.Errorf(f["default"], "the default %q %v", text, err)
		}
	}
}

func (c *compiler) headerName(n *node) string {
	name := strings.ToLower(c.Text(n))
	if name != "" && !headerToken.MatchString(name) {
		c.Errorf(n, "%q is not a header's name", n.Text)
	}
	return name
}

// attributeNames reads a list of attributes.
func (c *compiler) attributeNames(n *node) []string {
	names := c.Texts(n)
	for _, item := range c.OneOrMore(n) {
		if strings.Contains(item.Text, ",") {
			c.Errorf(item, "%q is read as one name: write a list as [%s]", item.Text, item.Text)
		}
		c.attributeMentions = append(c.attributeMentions, mention{item.Text, item})
	}
	return names
}
