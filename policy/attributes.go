package policy

import (
	"slices"
)

// Attribute is a named fact about a request.
type Attribute struct{ Name, Value string }

// Attributes are ordered, and the first of a name counts. Absent and empty are the same.
type Attributes []Attribute

// Get returns an attribute's value, or "".
func (a Attributes) Get(name string) string {
	if i := a.index(name); i >= 0 {
		return a[i].Value
	}
	return ""
}

// With returns a copy in which an attribute has this value.
func (a Attributes) With(name, value string) Attributes {
	return a.clone(1).set(name, value)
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
