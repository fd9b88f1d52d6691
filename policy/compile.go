package policy

import (
	"cmp"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/internal/yamldoc"
	"github.com/quotaweir/quotaweir/policy/internal/expr"
	"github.com/quotaweir/quotaweir/policy/internal/normal"
)

const (
	defaultMaxDelay = 60 * time.Second
	defaultLease    = 5 * time.Minute
	maxAttributes   = 256
	maxTrustedHops  = 64
)

var (
	// settingKeys may stand in a descriptor tree too.
	settingKeys = []string{"enabled", "shadow", "on_store_error", "headers", "message", "private"}
	domainKeys  = append([]string{
		"domain", "hosts", "attributes", "bypass", "meters", "prices", "llm", "limits", "plans", "access_keys",
		"jwt", "trusted_hops", "delay_by", "max_delay",
	}, settingKeys...)
	accessKeysKeys = []string{"header", "required"}
	planKeys       = []string{"name", "max_keys", "values", "features"}
)

type node = yamldoc.Node

// mention is a name and where the policy has it.
type mention struct {
	name string
	at   *node
}

// compiler turns one document into a Domain.
type compiler struct {
	*yamldoc.Reader
	domain *Domain

	hosts    []mention
	programs map[programKey]*expr.Program
	// Names that may be misspelt, checked once the whole document is read.
	attributeMentions, meterMentions []mention
}

func newCompiler(r *yamldoc.Reader, d *Domain) *compiler {
	return &compiler{Reader: r, domain: d, programs: map[programKey]*expr.Program{}}
}

func (c *compiler) compileDomain(root *node) {
	d := c.domain
	f := c.Fields(root, domainKeys...)
	d.Name = c.name(root, f["domain"], "domain")
	d.Headers = QuotaHeaders
	c.settings(f)
	d.trustedHops = c.Int(f["trusted_hops"], 0, maxTrustedHops)
	d.DelayByProxy = c.Choice(f["delay_by"], "hold", "proxy") == 1
	if f["max_delay"] != nil {
		d.MaxDelay = c.Duration(f["max_delay"])
	}
	c.hostList(f["hosts"])
	d.JWT = c.jwt(f["jwt"])
	d.AccessKeys = c.accessKeys(f["access_keys"])
	c.plans(f["plans"])
	c.attributeList(f["attributes"])
	c.bypassList(f["bypass"])
	c.priceList(f["prices"])
	c.llm(f["llm"])
	c.meterList(f["meters"])
	d.Limits = c.limitList(f["limits"], "quota:", "budget:")
	if c.Failures() == 0 {
		d.link()
		c.warnOfTypos()
	}
}

func (c *compiler) settings(f yamldoc.Fields) {
	d := c.domain
	d.Enabled = f["enabled"] == nil || c.Bool(f["enabled"])
	d.Shadow = c.Bool(f["shadow"])
	d.OnStoreError = StoreErrorMode(max(0, c.Choice(f["on_store_error"], storeErrorModes...)))
	d.Message = c.Text(f["message"])
	d.Private = c.attributeNames(f["private"])
	if f["headers"] != nil {
		d.Headers = 0
	}
	for _, item := range c.OneOrMore(f["headers"]) {
		if i := c.Choice(item, "quota", "ratelimit", "ietf"); i >= 0 {
			d.Headers |= 1 << i
		}
	}
}

// name reads a key that parent must have. Names go into headers, logs and labels.
func (c *compiler) name(parent, n *node, key string) string {
	if n == nil && parent.Kind != yamldoc.Scalar && parent.Kind != yamldoc.List {
		c.Errorf(parent, "the key %q is missing", key)
	}
	name := c.Text(n)
	if strings.ContainsFunc(name, unicode.IsControl) {
		c.Errorf(n, "%s cannot hold a line break or another control character", key)
	}
	return name
}

func (c *compiler) hostList(n *node) {
	for _, item := range c.OneOrMore(n) {
		text := c.Text(item)
		host := normal.Host(text)
		switch {
		case text == "":
			continue
		case strings.Contains(text, "/"):
			c.Errorf(item, "%q is not a host: leave out the scheme and the path", text)
		case strings.Count(text, ":") == 1:
			c.Warnf(item, "hosts are matched without their port, so this is %q on any port", host)
		}
		if !slices.ContainsFunc(c.hosts, func(m mention) bool { return m.name == host }) {
			c.hosts = append(c.hosts, mention{host, item})
		}
	}
}

func (c *compiler) accessKeys(n *node) *AccessKeys {
	if n == nil {
		return nil
	}
	f := c.Fields(n, accessKeysKeys...)
	return &AccessKeys{Header: cmp.Or(c.headerName(f["header"]), "x-access-key"), Required: c.Bool(f["required"])}
}

func (c *compiler) plans(list *node) {
	for _, item := range c.List(list) {
		f := c.Fields(item, planKeys...)
		p := Plan{Name: c.name(item, f["name"], "name"), Features: c.Texts(f["features"]), Values: map[string]amount.Amount{}}
		if f["max_keys"] != nil {
			p.MaxKeys = c.Int(f["max_keys"], 1, 1_000_000)
		}
		for _, value := range c.Pairs(f["values"]) {
			p.Values[value.Key.Text] = c.Amount(value.Value)
		}
		if p.Name != "" && c.domain.Plan(p.Name) != nil {
			c.Errorf(f["name"], "there is already a plan named %q", p.Name)
		}
		c.domain.Plans = append(c.domain.Plans, p)
	}
}
