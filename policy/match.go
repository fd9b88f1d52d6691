package policy

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/quotaweir/quotaweir/internal/glob"
	"github.com/quotaweir/quotaweir/policy/internal/normal"
)

// conditions are a policy's match: all must hold.
type conditions []condition

// condition holds if an attribute has any of some values.
type condition struct {
	name    string
	written []string // the values as the policy has them
	exact   []string // sorted
	globs   []glob.Glob
	// shelved finds the globs that a value might fit. It is nil if they are few.
	shelved  *shelf
	networks []netip.Prefix // sorted, and none within another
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
	if c.fitsGlob(value) {
		return true
	}
	if len(c.networks) == 0 {
		return false
	}
	client, ok := normal.Network(value)
	return ok && c.overlapping(client).IsValid()
}

func (c *condition) fitsGlob(value string) bool {
	if c.shelved == nil {
		return slices.ContainsFunc(c.globs, func(g glob.Glob) bool { return g.Match(value) })
	}
	var few [8]int
	return slices.ContainsFunc(c.shelved.find(few[:0], value), func(i int) bool { return c.globs[i].Match(value) })
}

// overlapping returns one of the networks that shares an address with other, or the zero Prefix.
func (c *condition) overlapping(other netip.Prefix) netip.Prefix {
	next, _ := slices.BinarySearchFunc(c.networks, other, byAddress)
	for _, network := range c.networks[max(next-1, 0):min(next+1, len(c.networks))] {
		if network.Overlaps(other) {
			return network
		}
	}
	return netip.Prefix{}
}

// byAddress puts a network before those within it.
func byAddress(a, b netip.Prefix) int { return cmp.Or(a.Addr().Compare(b.Addr()), a.Bits()-b.Bits()) }

// arrange readies the values for holds, whose time then hardly grows with their number.
func (c *condition) arrange() {
	slices.Sort(c.exact)
	c.exact = slices.Compact(c.exact)

	slices.SortFunc(c.networks, byAddress)
	outermost := c.networks[:0]
	for _, network := range c.networks {
		if len(outermost) == 0 || !outermost[len(outermost)-1].Overlaps(network) {
			outermost = append(outermost, network)
		}
	}
	c.networks = outermost

	const fewGlobs = 8
	if len(c.globs) <= fewGlobs {
		return
	}
	crowd := map[label]int{}
	for _, g := range c.globs {
		prefix, suffix := globLabels(c.name, g)
		crowd[prefix]++
		crowd[suffix]++
	}
	c.shelved = new(shelf)
	for i, g := range c.globs {
		at, suffix := globLabels(c.name, g)
		if at.text == "" || suffix.text != "" && crowd[suffix] < crowd[at] {
			at = suffix
		}
		c.shelved.file(at, i)
	}
}

// joinAlike makes one match of those that have only a condition on the same attribute, as a long list of addresses has.
func joinAlike(matches []conditions) (joined []conditions) {
	// An address is prepared for globs and not for networks, so those stay apart.
	type kind struct {
		name  string
		globs bool
	}
	places := map[kind]int{}
	for _, match := range matches {
		if len(match) != 1 {
			joined = append(joined, match)
			continue
		}
		c := match[0]
		k := kind{c.name, len(c.globs) > 0}
		if i, seen := places[k]; seen {
			into := &joined[i][0]
			into.written, into.exact = append(into.written, c.written...), append(into.exact, c.exact...)
			into.globs, into.networks = append(into.globs, c.globs...), append(into.networks, c.networks...)
		} else {
			places[k], joined = len(joined), append(joined, match)
		}
	}
	for _, i := range places {
		joined[i][0].arrange()
	}
	return joined
}

// failing returns the first condition that does not hold, or nil.
func (cs conditions) failing(attrs Attributes) *condition {
	for i := range cs {
		if c := &cs[i]; !attrs.any(c.name, c.holds) {
			return c
		}
	}
	return nil
}

// holdsSoFar passes over what the body, a token or an access key may yet set.
func (cs conditions) holdsSoFar(attrs Attributes) bool {
	for i := range cs {
		if c := &cs[i]; !c.late && !c.body && !attrs.any(c.name, c.holds) {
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
