package yamldoc

import (
	"cmp"
	"slices"
	"strconv"
	"strings"
)

// Fields are the values of a mapping with fixed keys. An absent key gives nil.
type Fields map[string]*Node

// Pairs returns a mapping's entries, and refuses a repeated key. Null is an empty mapping.
func (r *Reader) Pairs(n *Node) []Pair {
	if n == nil || n.Kind == Null {
		return nil
	}
	if n.Kind != Map {
		r.wrongKind(n, "a mapping of keys to values")
		return nil
	}
	first := make(map[string]*Node, len(n.Pairs))
	return slices.DeleteFunc(slices.Clone(n.Pairs), func(p Pair) bool {
		earlier := first[p.Key.Text]
		if earlier != nil {
			r.Errorf(p.Key, "the key %q is repeated: it is also on line %d", p.Key.Text, earlier.Line)
		} else {
			first[p.Key.Text] = p.Key
		}
		return earlier != nil
	})
}

// Fields reads a mapping that may hold only the given keys. A misspelt key is
// an error, but stands in for the likely one so that it is the only error.
func (r *Reader) Fields(n *Node, keys ...string) Fields {
	fields := Fields{}
	for _, p := range r.Pairs(n) {
		if slices.Contains(keys, p.Key.Text) {
			fields[p.Key.Text] = p.Value
			continue
		}
		r.UnknownKey(p.Key, keys)
		if likely := Nearest(p.Key.Text, keys); likely != "" && n.Get(likely) == nil {
			fields[likely] = p.Value
		}
	}
	return fields
}

// UnknownKey records that a key is not one of those allowed.
func (r *Reader) UnknownKey(key *Node, allowed []string) {
	if len(key.Text) == 3 && strings.Trim(key.Text, "0123456789") == "" {
		r.Errorf(key, "unknown key %q: a comma inside { } ends the value, so write a number as 10000 or 10_000", key.Text)
		return
	}
	r.Errorf(key, "unknown key %q%s", key.Text, Hint(key.Text, allowed))
}

// List returns a list's items. Null is an empty list.
func (r *Reader) List(n *Node) []*Node {
	if n == nil || n.Kind == Null {
		return nil
	}
	if n.Kind != List {
		r.wrongKind(n, "a list")
		return nil
	}
	items := make([]*Node, len(n.Items))
	for i, item := range n.Items {
		items[i] = item.named(n.Name)
	}
	return items
}

// OneOrMore returns a list's items, or a lone value as a list of one.
func (r *Reader) OneOrMore(n *Node) []*Node {
	if n != nil && n.Kind != List {
		return []*Node{n}
	}
	return r.List(n)
}

// Scalar returns a single value as written, which may be empty.
func (r *Reader) Scalar(n *Node) (text string, ok bool) {
	if n == nil {
		return "", false
	}
	if n.Kind != Scalar {
		r.wrongKind(n, "a single value")
	}
	return n.Text, n.Kind == Scalar
}

// Text returns a single value that is not blank.
func (r *Reader) Text(n *Node) string {
	text, ok := r.Scalar(n)
	if ok && strings.TrimSpace(text) == "" {
		r.Errorf(n, "%s is empty", n.label())
		return ""
	}
	return text
}

// Texts returns one text or a list of them, and refuses repeats.
func (r *Reader) Texts(n *Node) []string {
	var texts []string
	seen := map[string]bool{}
	for _, item := range r.OneOrMore(n) {
		if text := r.Text(item); seen[text] {
			r.Errorf(item, "%s lists %q twice", n.label(), text)
		} else if text != "" {
			texts, seen[text] = append(texts, text), true
		}
	}
	return texts
}

// Bool reads true or false, also as YAML 1.1 spells them.
func (r *Reader) Bool(n *Node) bool {
	text := r.Text(n)
	value, ok := ParseBool(text)
	if !ok && text != "" {
		r.Errorf(n, "%s must be true or false, not %q", n.label(), text)
	}
	return value
}

// ParseBool reads the booleans of YAML 1.1.
func ParseBool(text string) (value, ok bool) {
	switch strings.ToLower(text) {
	case "true", "yes", "on", "y":
		return true, true
	case "false", "no", "off", "n":
		return false, true
	}
	return false, false
}

// Choice returns the index of the value among the choices, in any letter case, or -1.
func (r *Reader) Choice(n *Node, choices ...string) int {
	text := r.Text(n)
	i := slices.Index(choices, strings.ToLower(strings.TrimSpace(text)))
	if i < 0 && text != "" {
		r.Errorf(n, "%s cannot be %q%s", n.label(), text, Hint(text, choices))
	}
	return i
}

// Int reads a whole number from least to most.
func (r *Reader) Int(n *Node, least, most int) int {
	text := r.Text(n)
	if text == "" {
		return least
	}
	number, err := ParseAmount(text)
	if err != nil {
		r.Errorf(n, "%s: %v", n.label(), err)
		return least
	}
	i, err := strconv.Atoi(number.String())
	if err != nil || i < least || i > most {
		r.Errorf(n, "%s must be a whole number from %d to %d, not %s", n.label(), least, most, text)
		return least
	}
	return i
}

func (r *Reader) wrongKind(n *Node, want string) {
	if n.Kind == Null {
		r.Errorf(n, "%s has no value", n.label())
		return
	}
	got := [...]string{Scalar: strconv.Quote(clip(n.Text)), List: "a list", Map: "a mapping"}[n.Kind]
	r.Errorf(n, "%s: expected %s, not %s", n.label(), want, got)
}

func (n *Node) label() string { return cmp.Or(n.Name, "the document") }

func clip(text string) string {
	if runes := []rune(text); len(runes) > 40 {
		return string(runes[:40]) + "…"
	}
	return text
}
