package policy

import (
	"net/netip"
	"slices"

	"github.com/quotaweir/quotaweir/internal/glob"
	"github.com/quotaweir/quotaweir/policy/internal/normal"
)

// conditions are a policy's match: all must hold.
type conditions []condition

// condition holds if an attribute has any of some values.
type condition struct {
	name     string
	written  []string // the values as the policy has them
	exact    []string // sorted
	globs    []glob.Glob
	networks []netip.Prefix
	// late marks an attribute that a token or an access key sets, and body one from the body.
	late, body bool
}

func (c *condition) holds(value string) bool {
	if len(c.exact) == 1 {
		if c.exact[0] == value {
			return true
		}
	} else if _, ok := slices.BinarySearch(c.exact, value); ok {
		return true
	}
	// Absent is matched only by "", so that "*" means present.
	if value == "" {
		return false
	}
	for _, g := range c.globs {
		if g.Match(value) {
			return true
		}
	}
	if len(c.networks) == 0 {
		return false
	}
	client, ok := normal.Network(value)
	return ok && slices.ContainsFunc(c.networks, client.Overlaps)
}

// failing returns the first condition that does not hold, or nil.
func (cs conditions) failing(attrs Attributes) *condition {
	for i := range cs {
		if c := &cs[i]; !c.holds(attrs.Get(c.name)) {
			return c
		}
	}
	return nil
}

// holdsSoFar passes over what the body, a token or an access key may yet set.
func (cs conditions) holdsSoFar(attrs Attributes) bool {
	for i := range cs {
		if c := &cs[i]; !c.late && !c.body && !c.holds(attrs.Get(c.name)) {
			return false
		}
	}
	return true
}

func (cs conditions) on(name string) *condition {
	for i := range cs {
		if cs[i].name == name {
			return &cs[i]
		}
	}
	return nil
}
