package policy

import (
	"slices"

	"github.com/quotaweir/quotaweir/internal/glob"
)

// Rule is what a descriptor tree says of a limit, beyond its count and unit.
type Rule struct {
	// Name need not be unique, and may be "".
	Name string
	// Replaces names the rules that this one drops from the same request.
	Replaces             []string
	Unlimited, QuotaMode bool
	Metadata             map[string]any
}

// treeNode is a descriptor of the envoyproxy/ratelimit format.
type treeNode struct {
	Attribute // a Value of "" is any value
	limit     *Limit
	shared    bool
	// pattern is for the value, or if the key has a star for "key_value".
	pattern glob.Glob
	wildKey bool

	children  map[Attribute]*treeNode
	wildcards []*treeNode // in file order
}

// match takes one level for each entry, and never goes back to try a sibling.
func (n *treeNode) match(entries Attributes) (Match, bool) {
	key, copied := slices.Clip(entries), false
	for i, entry := range entries {
		if n = n.child(entry); n == nil {
			return Match{}, false
		}
		if n.shared {
			if !copied {
				key, copied = entries.clone(0), true
			}
			key[i].Value = n.Value
		}
	}
	return Match{Limit: n.limit, Key: key}, n.limit != nil
}

func (n *treeNode) child(entry Attribute) *treeNode {
	if entry.Value != "" {
		if exact := n.children[entry]; exact != nil {
			return exact
		}
	}
	for _, w := range n.wildcards {
		if w.wildKey {
			if w.pattern.Match(entry.Name + "_" + entry.Value) {
				return w
			}
		} else if w.Name == entry.Name && w.pattern.Match(entry.Value) {
			return w
		}
	}
	return n.children[Attribute{Name: entry.Name}]
}
