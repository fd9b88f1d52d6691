package glob

import "slices"

// Table maps patterns to values. An exact name wins, then the longest glob,
// then the first added. The zero Table is empty.
type Table[V any] struct {
	exact map[string]V
	globs []entry[V]
}

type entry[V any] struct {
	glob   Glob
	length int
	value  V
}

// Add adds a pattern.
func (t *Table[V]) Add(pattern string, value V) {
	if !Is(pattern) {
		if t.exact == nil {
			t.exact = map[string]V{}
		}
		t.exact[pattern] = value
		return
	}
	i := len(t.globs)
	for i > 0 && t.globs[i-1].length < len(pattern) {
		i--
	}
	t.globs = slices.Insert(t.globs, i, entry[V]{New(pattern), len(pattern), value})
}

// Find returns the value of the best pattern for s.
func (t *Table[V]) Find(s string) (value V, ok bool) {
	if value, ok = t.exact[s]; ok {
		return value, true
	}
	for i := range t.globs {
		if t.globs[i].glob.Match(s) {
			return t.globs[i].value, true
		}
	}
	return value, false
}

// Len returns the number of patterns.
func (t *Table[V]) Len() int { return len(t.exact) + len(t.globs) }
