package yamldoc

import (
	"slices"

	"go.yaml.in/yaml/v3"
)

// Kind is the form of a node.
type Kind uint8

// The kinds of node.
const (
	Null Kind = iota
	Scalar
	List
	Map
)

// Node is a YAML value with its aliases and merge keys resolved.
type Node struct {
	Kind         Kind
	Line, Column int
	// Name is the key that holds the value, for messages.
	Name string
	// Text is a scalar as written, without its quotes.
	Text   string
	Quoted bool
	Items  []*Node
	// Pairs may repeat a key: [Reader.Pairs] refuses that.
	Pairs []Pair

	size int // bytes, were every alias written out
}

// Pair is an entry of a mapping.
type Pair struct{ Key, Value *Node }

// Get returns the last value under a key, or nil.
func (n *Node) Get(key string) *Node {
	if n == nil {
		return nil
	}
	for _, p := range slices.Backward(n.Pairs) {
		if p.Key.Text == key {
			return p.Value
		}
	}
	return nil
}

func (n *Node) named(name string) *Node {
	c := *n
	c.Name = name
	return &c
}

// resolver converts the parser's nodes. An anchored node is converted once and
// shared, so a file of nested aliases is measured without being expanded.
type resolver struct {
	*Reader
	anchors map[*yaml.Node]*Node // nil while the node is being converted
	bangs   map[[2]int]bool
	room    int
	failed  bool
}

func (v *resolver) fail(n *Node, format string, args ...any) {
	if !v.failed {
		v.Errorf(n, format, args...)
	}
	v.failed = true
}

func (v *resolver) node(y *yaml.Node) *Node {
	const punctuation = 2
	n := &Node{Line: y.Line, Column: y.Column, size: len(y.Value) + punctuation}
	if v.failed {
		return n
	}
	if y.Kind == yaml.AliasNode {
		return v.alias(y, n)
	}
	if y.Anchor != "" {
		defer func() { v.anchors[y] = n }()
	}
	switch {
	case y.Kind == yaml.SequenceNode:
		n.Kind = List
		for _, c := range y.Content {
			n.Items = append(n.Items, v.child(n, c))
		}
	case y.Kind == yaml.MappingNode:
		v.mapping(n, y)
	case y.ShortTag() != "!!null":
		n.Kind, n.Text = Scalar, y.Value
		n.Quoted = y.Style != 0 && y.ShortTag() == "!!str"
	}
	// YAML takes the start of `!(a == b)` or `!admin` for a tag, and drops it.
	if y.Style&yaml.TaggedStyle != 0 && !slices.Contains(coreTags, y.ShortTag()) || v.bangs[[2]int{y.Line, y.Column}] {
		v.Errorf(n, "YAML reads ! as a tag: put a value that begins with it in quotes")
	}
	return n
}

var coreTags = []string{"!!str", "!!int", "!!float", "!!bool", "!!null", "!!map", "!!seq", "!!merge"}

func (v *resolver) alias(y *yaml.Node, at *Node) *Node {
	if target := v.anchors[y.Alias]; target != nil {
		return target
	}
	v.fail(at, "the alias *%s is inside the value that it names", y.Value)
	return at
}

func (v *resolver) child(parent *Node, y *yaml.Node) *Node {
	c := v.node(y)
	if parent.size += c.size; parent.size > v.room {
		v.fail(parent, "the file is larger than 16 MiB once its aliases are expanded")
	}
	return c
}

func (v *resolver) mapping(n *Node, y *yaml.Node) {
	n.Kind = Map
	var merged []*Node
	for i := 0; i+1 < len(y.Content) && !v.failed; i += 2 {
		key, value := v.child(n, y.Content[i]), v.child(n, y.Content[i+1])
		switch {
		case y.Content[i].ShortTag() == "!!merge" && value.Kind == List:
			merged = append(merged, value.Items...)
		case y.Content[i].ShortTag() == "!!merge":
			merged = append(merged, value)
		case key.Kind != Scalar:
			v.fail(key, "a key must be text")
		default:
			n.Pairs = append(n.Pairs, Pair{key, value.named(key.Text)})
		}
	}
	if len(merged) > 0 && !v.failed {
		v.merge(n, merged)
	}
}

// merge adds the keys that n lacks. The first source to have a key gives it.
func (v *resolver) merge(n *Node, sources []*Node) {
	from := map[string]*Node{}
	for _, p := range n.Pairs {
		from[p.Key.Text] = n
	}
	for i, source := range sources {
		if source.Kind != Map {
			v.Errorf(source, "<< takes a mapping or a list of mappings")
		}
		if slices.Contains(sources[:i], source) {
			continue
		}
		for _, p := range source.Pairs {
			if first := from[p.Key.Text]; first == nil || first == source {
				from[p.Key.Text] = source
				n.Pairs = append(n.Pairs, p)
			}
		}
	}
}
