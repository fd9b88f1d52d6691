package policy

import (
	"maps"
	"slices"
	"strings"

	"github.com/quotaweir/quotaweir/internal/yamldoc"
	"github.com/quotaweir/quotaweir/policy/internal/expr"
)

// scope says whether a number may refer to the limit's size, as 120% and quota do.
type scope uint8

const (
	absolute scope = iota
	relative
)

type programKey struct {
	source string
	result expr.Type
}

// quantity reads a number, a percentage or an expression. It returns nil for an absent key.
func (c *compiler) quantity(n *node, s scope) *quantity {
	if n == nil {
		return nil
	}
	q := &quantity{key: n.Name}
	text := strings.TrimSpace(c.Text(n))
	number, percent := strings.CutSuffix(text, "%")
	switch {
	case text == "":
	case yamldoc.LooksNumeric(number):
		var err error
		if q.value, err = yamldoc.ParseAmount(number); err != nil {
			c.Errorf(n, "%s: %v", n.Name, err)
		}
		if q.percent = percent; percent && s == absolute {
			c.Errorf(n, "%s cannot be a percentage: only warn and until can", n.Name)
		}
	case slices.Contains([]string{"unlimited", "infinite", "infinity", "inf", "none", "nan"}, strings.ToLower(text)):
		c.Errorf(n, "%s cannot be %s: write a number, or leave it out", n.Name, text)
	default:
		if q.program = c.program(n, expr.Number, s); q.program != nil && len(q.program.Vars) == 0 {
			value, err := c.domain.quantity(q, &Input{}, 0)
			if err != nil {
				c.Errorf(n, "%s: %v", n.Name, err)
			}
			q.value, q.program = value, nil
		}
	}
	return q
}

func (c *compiler) program(n *node, result expr.Type, s scope) *expr.Program {
	key := programKey{strings.TrimSpace(c.Text(n)), result}
	if key.source == "" {
		return nil
	}
	p := c.programs[key]
	if p == nil {
		var err error
		if p, err = expr.Compile(key.source, result, c.domain.attributeType); err != nil {
			c.Errorf(n, "%s: in the expression %.80q: %v", n.Name, key.source, err)
			return nil
		}
		c.programs[key] = p
	}
	for _, v := range p.Vars {
		switch v.Source {
		case expr.Attribute:
			c.attributeMentions = append(c.attributeMentions, mention{v.Name, n})
		case expr.Usage:
			c.meterMentions = append(c.meterMentions, mention{v.Name, n})
		case expr.Plan:
			c.checkPlanValue(v, n)
		case expr.Quota:
			if s == absolute {
				c.Errorf(n, "%s cannot read quota: only warn and bands can", n.Name)
			}
		}
	}
	return p
}

func (d *Domain) attributeType(name string) expr.Type {
	switch a := d.attributes[name]; {
	case name == attrSize, a != nil && a.number:
		return expr.Number
	case slices.Contains([]string{attrMethod, attrHost, attrPath, attrIP, attrModel, attrToken, attrAccessKey, "principal", "plan"}, name):
		return expr.Text
	}
	return expr.Unknown
}

func (c *compiler) checkPlanValue(v expr.Var, at *node) {
	known, lacking := map[string]bool{}, ""
	for _, p := range slices.Backward(c.domain.Plans) {
		for name := range p.Values {
			known[name] = true
		}
		if _, ok := p.Values[v.Name]; !ok {
			lacking = p.Name
		}
	}
	if !known[v.Name] {
		c.Errorf(at, "no plan has the value %q%s", v.Name, yamldoc.Hint(v.Name, slices.Sorted(maps.Keys(known))))
	} else if lacking != "" {
		c.Warnf(at, "the plan %q has no value %s, so there it is 0", lacking, v.Name)
	}
}
