// Package glob matches text against patterns in which * is any run of
// characters, / included, and nothing else is special.
package glob

import "strings"

// Glob is a pattern, split at its stars.
type Glob []string

// Is reports whether a pattern has a star.
func Is(pattern string) bool { return strings.Contains(pattern, "*") }

// New compiles a pattern.
func New(pattern string) Glob { return strings.Split(pattern, "*") }

// Prefix returns the text that every match begins with.
func (g Glob) Prefix() string { return g[0] }

// String returns the pattern.
func (g Glob) String() string { return strings.Join(g, "*") }

// Match reports whether the whole of s fits the pattern. It never backtracks.
func (g Glob) Match(s string) bool {
	if len(g) == 1 {
		return s == g[0]
	}
	s, ok := strings.CutPrefix(s, g[0])
	for _, part := range g[1 : len(g)-1] {
		if !ok {
			return false
		}
		_, s, ok = strings.Cut(s, part)
	}
	return ok && strings.HasSuffix(s, g[len(g)-1])
}

// Match reports whether the whole of text fits a pattern. It allocates nothing.
func Match(pattern, text string) bool {
	var buf [8]string
	g := Glob(buf[:0])
	for more := true; more; {
		var part string
		part, pattern, more = strings.Cut(pattern, "*")
		g = append(g, part)
	}
	return g.Match(text)
}
