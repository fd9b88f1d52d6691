package main

import (
	"fmt"
	"iter"
	"os"
	"slices"

	"github.com/go-json-experiment/json/jsontext"
	"go.yaml.in/yaml/v3"
)

// node is a value of JSON or YAML. It keeps the order of keys, which clients' generators follow. Reading nil gives nothing.
type node yaml.Node

func read(path string) (*node, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	var doc yaml.Node
	if err := yaml.Unmarshal(data, &doc); err != nil || len(doc.Content) == 0 {
		return nil, fmt.Errorf("%s is empty or malformed: %w", path, err)
	}
	return (*node)(doc.Content[0]), nil
}

func (n *node) items() (items []*node) {
	if n == nil {
		return nil
	}
	for _, item := range n.Content {
		if item.Alias != nil {
			item = item.Alias
		}
		items = append(items, (*node)(item))
	}
	return items
}

func (n *node) members() iter.Seq2[string, *node] {
	return func(yield func(string, *node) bool) {
		for pair := range slices.Chunk(n.items(), 2) {
			if !yield(pair[0].Value, pair[1]) {
				return
			}
		}
	}
}

func (n *node) get(key string) *node {
	for name, value := range n.members() {
		if name == key {
			return value
		}
	}
	return nil
}

func (n *node) text(key string) string {
	if value := n.get(key); value != nil {
		return value.Value
	}
	return ""
}

func (n *node) set(key string, value any) {
	var patch yaml.Node
	_ = patch.Encode(map[string]any{key: value}) // plain values always encode
	n.merge((*node)(&patch))
}

// merge applies a JSON merge patch (RFC 7386): mappings merge, null removes, and anything else replaces.
func (n *node) merge(patch *node) {
	for key, value := range patch.members() {
		switch old := n.get(key); {
		case value.Tag == "!!null":
			if i := slices.Index(n.Content, (*yaml.Node)(old)); i > 0 {
				n.Content = slices.Delete(n.Content, i-1, i+1)
			}
		case old == nil:
			n.Content = append(n.Content, &yaml.Node{Kind: yaml.ScalarNode, Value: key}, (*yaml.Node)(value))
		case old.Kind == yaml.MappingNode && value.Kind == yaml.MappingNode:
			old.merge(value)
		default:
			*old = *value
		}
	}
}

func (n *node) write(path string) error {
	text := jsontext.Value(n.appendJSON(nil))
	if err := text.Indent(jsontext.WithIndent("  ")); err != nil {
		return err
	}
	return os.WriteFile(path, append(text, '\n'), 0o644)
}

func (n *node) appendJSON(b []byte) []byte {
	if n.Kind == yaml.ScalarNode {
		if n.Tag == "!!bool" || n.Tag == "!!int" || n.Tag == "!!float" {
			return append(b, n.Value...)
		}
		b, _ = jsontext.AppendQuote(b, n.Value) // YAML has only UTF-8
		return b
	}
	brackets, separators := "[]", ",,"
	if n.Kind == yaml.MappingNode {
		brackets, separators = "{}", ",:"
	}
	b = append(b, brackets[0])
	for i, item := range n.items() {
		if i > 0 {
			b = append(b, separators[i%2])
		}
		b = item.appendJSON(b)
	}
	return append(b, brackets[1])
}
