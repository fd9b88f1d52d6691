package reply

import (
	"iter"
	"strconv"

	"github.com/quotaweir/quotaweir/amount"
)

// Headers is a list of HTTP headers with lower-case names. The zero value is
// empty, and one that is used again allocates nothing.
type Headers struct {
	fields []field
	values []byte
}

// field is a header whose value runs from start to the next field's start.
type field struct {
	name  string
	start int
}

// Reset empties the list.
func (h *Headers) Reset() { h.fields, h.values = h.fields[:0], h.values[:0] }

// All yields each header. A value is valid until the list changes.
func (h *Headers) All() iter.Seq2[string, []byte] {
	return func(yield func(string, []byte) bool) {
		for i, f := range h.fields {
			end := len(h.values)
			if i+1 < len(h.fields) {
				end = h.fields[i+1].start
			}
			if !yield(f.name, h.values[f.start:end]) {
				return
			}
		}
	}
}

// Has reports whether the list holds a header.
func (h *Headers) Has(name string) bool {
	for _, f := range h.fields {
		if f.name == name {
			return true
		}
	}
	return false
}

// Map returns a copy of the list.
func (h *Headers) Map() map[string]string {
	m := make(map[string]string, len(h.fields))
	for name, value := range h.All() {
		m[name] = string(value)
	}
	return m
}

// AddInt adds a header that holds a number.
func (h *Headers) AddInt(name string, n int64) { h.begin(name).int(n) }

// begin adds a header. The methods below append to its value.
func (h *Headers) begin(name string) *Headers {
	h.fields = append(h.fields, field{name, len(h.values)})
	return h
}

func (h *Headers) raw(s string) *Headers {
	h.values = append(h.values, s...)
	return h
}

func (h *Headers) int(n int64) *Headers {
	h.values = strconv.AppendInt(h.values, n, 10)
	return h
}

func (h *Headers) amount(a amount.Amount) { h.values = a.Append(h.values) }

// text appends a name from a policy. It percent-encodes whatever could end the
// header, split a list or close a quoted string.
func (h *Headers) text(s string) *Headers {
	const hex = "0123456789ABCDEF"
	for i := range len(s) {
		switch c := s[i]; {
		case c < ' ', c > '~', c == '%', c == ',', c == '"', c == '\\', c == ' ' && (i == 0 || i == len(s)-1):
			h.values = append(h.values, '%', hex[c>>4], hex[c&15])
		default:
			h.values = append(h.values, c)
		}
	}
	return h
}
