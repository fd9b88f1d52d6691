// Package keyname joins text into store names, so that no two lists of parts
// give the same name and every name is printable.
package keyname

import (
	"net/url"
	"strings"
)

// Separator ends each part.
const Separator = ':'

var plain = func() (table [256]bool) {
	for c := byte('!'); c <= '~'; c++ {
		table[c] = !strings.ContainsRune(`:%#{}*?[]\"'`, rune(c))
	}
	return table
}()

// Append appends part, percent-escaped, and the separator. The escaped form
// never holds '#', which is free to mark a part that is a hash.
func Append(b []byte, part string) []byte {
	const hex = "0123456789ABCDEF"
	for i := range len(part) {
		if c := part[i]; plain[c] {
			b = append(b, c)
		} else {
			b = append(b, '%', hex[c>>4], hex[c&15])
		}
	}
	return append(b, Separator)
}

// Split returns the parts of a name, still escaped.
func Split(name string) []string {
	parts := strings.Split(name, string(Separator))
	return parts[:len(parts)-1]
}

// Unescape returns the text of one part from [Split].
func Unescape(part string) string {
	if text, err := url.PathUnescape(part); err == nil {
		return text
	}
	return part
}
