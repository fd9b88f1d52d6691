package policy

import (
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/internal/glob"
	"github.com/quotaweir/quotaweir/internal/yamldoc"
)

// The keys of the envoyproxy/ratelimit format, by where they count.
var (
	treeRootKeys = []string{"domain", "descriptors"}
	treeNodeKeys = []string{
		"key", "value", "rate_limit", "descriptors", "shadow_mode", "quota_mode",
		"detailed_metric", "value_to_metric", "share_threshold", "metadata",
	}
	treeRuleKeys = []string{"unit", "requests_per_unit", "unlimited", "name", "replaces"}
	treeKeys     = slices.Compact(slices.Sorted(slices.Values(slices.Concat(treeRootKeys, treeNodeKeys, treeRuleKeys))))

	// treeUnits are the periods less cycle. Here each has its fixed length.
	treeUnits = periodNames[:len(periodNames)-1]
)

// isTree tells that format by its descriptors, or by a domain with none of our own keys.
func isTree(root *node) bool {
	return root.Get("descriptors") != nil || root.Get("domain") != nil &&
		!slices.ContainsFunc(root.Pairs, func(p yamldoc.Pair) bool { return !slices.Contains(treeKeys, p.Key.Text) })
}

func (c *compiler) compileTree(root *node) {
	d := c.domain
	d.Tree, d.root = true, new(treeNode)
	f := c.treeFields(root, slices.Concat(treeRootKeys, settingKeys))
	d.Name = c.name(root, f["domain"], "domain")
	c.settings(f)
	c.descriptors(d.root, f["descriptors"], "", nil)
}

// treeFields reads a mapping as envoyproxy/ratelimit does: the last of a
// repeated key wins, null is absent, and a key of another level is ignored.
func (c *compiler) treeFields(n *node, keys []string) yamldoc.Fields {
	f := yamldoc.Fields{}
	if n.Kind != yamldoc.Map {
		c.Pairs(n)
	}
	for _, p := range n.Pairs {
		switch key := p.Key.Text; {
		case slices.Contains(keys, key):
			if f[key] != nil {
				c.Warnf(p.Key, "the key %q is repeated, and the last one counts", key)
			}
			if f[key] = p.Value; p.Value.Kind == yamldoc.Null {
				delete(f, key)
			}
		case slices.Contains(treeKeys, key):
			c.Warnf(p.Key, "%s is ignored here: it belongs %s", key, treePlace(key))
		case slices.Contains(domainKeys, key):
			c.Errorf(p.Key, "%s cannot stand in a file with descriptors: give it a domain of its own", key)
		default:
			c.UnknownKey(p.Key, keys)
		}
	}
	return f
}

func treePlace(key string) string {
	switch {
	case slices.Contains(treeRuleKeys, key):
		return "under rate_limit"
	case slices.Contains(treeNodeKeys, key):
		return "in a descriptor, beside key"
	}
	return "at the top"
}

func (c *compiler) descriptors(parent *treeNode, list *node, path string, keys []string) {
	parent.children = map[Attribute]*treeNode{}
	for _, item := range c.List(list) {
		if len(keys) == maxAttributes {
			c.Errorf(item, "descriptors are nested more than %d deep", maxAttributes)
			return
		}
		if item.Kind != yamldoc.Map {
			c.Errorf(item, "a descriptor must be a mapping with a key")
			continue
		}
		f := c.treeFields(item, treeNodeKeys)
		n := &treeNode{shared: c.Bool(f["share_threshold"])}
		n.Name, _ = c.Scalar(f["key"])
		n.Value, _ = c.Scalar(f["value"])
		c.Bool(f["detailed_metric"])
		c.Bool(f["value_to_metric"])
		here, keys := path+n.step(), append(slices.Clip(keys), n.Name)
		if n.Name == "" {
			c.Errorf(item, "a descriptor needs a key")
		} else if parent.children[n.Attribute] != nil {
			c.Errorf(item, "the descriptor %s is repeated", here)
		}
		parent.add(n)
		if n.shared && n.pattern == nil {
			c.Errorf(f["share_threshold"], "share_threshold needs a * in the value")
		}
		if n.limit = c.rule(f, here); n.limit != nil {
			n.limit.Key = keys
			c.domain.Limits = append(c.domain.Limits, n.limit)
		}
		c.descriptors(n, f["descriptors"], here+",", keys)
	}
}

func (n *treeNode) add(child *treeNode) {
	n.children[child.Attribute] = child
	switch child.wildKey = glob.Is(child.Name); {
	case child.wildKey && child.Value == "":
		child.pattern = glob.New(child.Name)
	case child.wildKey:
		child.pattern = glob.New(child.Name + "_" + child.Value)
	case glob.Is(child.Value):
		child.pattern = glob.New(child.Value)
	default:
		return
	}
	n.wildcards = append(n.wildcards, child)
}

// step is a level of a rule's name, quoted where it could be taken for two.
func (n *treeNode) step() string {
	quote := func(s string) string {
		if strings.ContainsAny(s, `=,"`) || !strconv.CanBackquote(s) {
			return strconv.Quote(s)
		}
		return s
	}
	if n.Value == "" {
		return quote(n.Name)
	}
	return quote(n.Name) + "=" + quote(n.Value)
}

func (c *compiler) rule(descriptor yamldoc.Fields, name string) *Limit {
	rule := &Rule{QuotaMode: c.Bool(descriptor["quota_mode"]), Metadata: c.metadata(descriptor["metadata"])}
	shadow, n := c.Bool(descriptor["shadow_mode"]), descriptor["rate_limit"]
	if n == nil {
		return nil
	}
	f := c.treeFields(n, treeRuleKeys)
	rule.Name, _ = c.Scalar(f["name"])
	rule.Unlimited = c.Bool(f["unlimited"])
	rule.Replaces = c.replaces(f["replaces"], rule.Name)
	count, per := c.treeCount(f["requests_per_unit"]), time.Second
	switch unit := f["unit"]; {
	case rule.Unlimited:
		count = amount.Max
		if unit != nil && slices.Contains(treeUnits, strings.ToLower(unit.Text)) {
			c.Errorf(unit, "an unlimited rule cannot have a unit")
		}
	case unit == nil:
		c.Errorf(n, "rate_limit needs a unit, or unlimited: true")
	default:
		per = periodLengths[max(0, c.Choice(unit, treeUnits...))]
		if f["requests_per_unit"] == nil {
			c.Warnf(n, "with no requests_per_unit, this rule denies everything")
		}
	}
	l := fixedQuota(name, count, per)
	l.Rule, l.Shadow, l.domain = rule, shadow || c.domain.Shadow, c.domain
	return l
}

func (c *compiler) replaces(list *node, own string) (names []string) {
	for _, item := range c.List(list) {
		switch name, _ := c.Scalar(c.treeFields(item, []string{"name"})["name"]); {
		case item.Kind == yamldoc.Scalar:
		case name == "":
			c.Errorf(item, "an entry of replaces needs a name")
		case name == own:
			c.Errorf(item, "the rule %q replaces itself", name)
		default:
			names = append(names, name)
		}
	}
	return names
}

// treeCount reads an integer of YAML 1.1, in which 010 is 8.
func (c *compiler) treeCount(n *node) amount.Amount {
	text, ok := c.Scalar(n)
	if !ok {
		return 0
	}
	count, err := strconv.ParseInt(strings.ReplaceAll(text, "_", ""), 0, 64)
	if err != nil || n.Quoted || count < 0 || count > math.MaxUint32 {
		c.Errorf(n, "requests_per_unit must be a whole number from 0 to 4294967295, with no quotes")
		return 0
	}
	if len(text) > 1 && text[0] == '0' && text[1] <= '9' {
		c.Warnf(n, "%s is octal, and counts as %d", text, count)
	}
	return amount.Amount(count) * amount.One
}

func (c *compiler) metadata(n *node) map[string]any {
	if n == nil || n.Kind != yamldoc.Map {
		c.Pairs(n)
		return nil
	}
	fields, _ := freeForm(n).(map[string]any)
	return fields
}

// freeForm returns a value as encoding/json would hold it.
func freeForm(n *node) any {
	switch n.Kind {
	case yamldoc.Null:
		return nil
	case yamldoc.Map:
		fields := map[string]any{}
		for _, p := range n.Pairs {
			fields[p.Key.Text] = freeForm(p.Value)
		}
		return fields
	case yamldoc.List:
		items := make([]any, len(n.Items))
		for i, item := range n.Items {
			items[i] = freeForm(item)
		}
		return items
	default:
		return freeScalar(n)
	}
}

func freeScalar(n *node) any {
	if n.Quoted {
		return n.Text
	}
	if b, ok := yamldoc.ParseBool(n.Text); ok {
		return b
	}
	if i, err := strconv.ParseInt(n.Text, 0, 64); err == nil {
		return float64(i)
	}
	if f, err := strconv.ParseFloat(n.Text, 64); err == nil && yamldoc.LooksNumeric(n.Text) {
		return f
	}
	return n.Text
}
