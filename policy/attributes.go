package policy

import (
	"slices"
)

// Attribute is a named fact about a request.
type Attribute struct{ Name, Value string }

// Attributes are ordered. Of several with one name, a match holds for any, and
// all else takes the first. Absent and empty are the same.
type Attributes []Attribute

// Get returns an attribute's value, or "".
func (a Attributes) Get(name string) string {
	if i := a.index(name); i >= 0 {
		return a[i].Value
	}
	return ""
}

// With returns a copy in which an attribute has this value and no other.
func (a Attributes) With(name, value string) Attributes {
	out := a.clone(1).set(name, value)
	after := out.index(name) + 1
	return out[:after+len(slices.DeleteFunc(out[after:], func(other Attribute) bool { return other.Name == name }))]
}

// any reports whether test holds for one of an attribute's values, or for "" if it has none.
func (a Attributes) any(name string, test func(value string) bool) bool {
	present := false
	for i := range a {
		if a[i].Name == name && a[i].Value != "" {
			if present = true; test(a[i].Value) {
				return true
			}
		}
	}
	return !present && test("")
}

func (a Attributes) index(name string) int {
	for i := range a {
		if a[i].Name == name {
			return i
		}
	}
	return -1
}

func (a Attributes) clone(spare int) Attributes {
	return append(make(Attributes, 0, len(a)+spare), a...)
}

// set writes to a.
func (a Attributes) set(name, value string) Attributes {
	if i := a.index(name); i >= 0 {
		a[i].Value = value
		return a
	}
	return append(a, Attribute{name, value})
}

// pick returns the named attributes in that order: a part of a where they lie
// so, and otherwise a copy. missing is the first that is absent.
func (a Attributes) pick(names []string) (picked Attributes, missing string) {
	if len(names) == 0 {
		return nil, ""
	}
	first, adjacent := a.index(names[0]), true
	for n, name := range names {
		i := a.index(name)
		if i < 0 || a[i].Value == "" {
			return nil, name
		}
		adjacent = adjacent && i == first+n
	}
	if adjacent {
		return slices.Clip(a[first : first+len(names)]), ""
	}
	return a.copyOf(names), ""
}

func (a Attributes) copyOf(names []string) Attributes {
	picked := make(Attributes, len(names))
	for i, name := range names {
		picked[i] = Attribute{name, a.Get(name)}
	}
	return picked
}
