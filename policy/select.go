package policy

import (
	"fmt"
	"slices"
	"strings"
)

// Match is a limit that applies to a request.
type Match struct {
	Limit *Limit
	// Key is the values that pick the counter, in order. It may share memory
	// with the input. Under missing: share, an absent value is "".
	Key Attributes
	// Err is an [*Invalid] if the limit would apply, but a key attribute is
	// absent under missing: deny, or its when failed.
	Err error
}

// Select appends the limits that apply, in file order. Its time does not grow
// with the limits that an exact value, a glob's prefix or a key attribute rules out.
//
// For a descriptor tree the attributes are one descriptor's entries. At most one
// rule matches, and its key is every entry.
func (d *Domain) Select(dst []Match, in *Input) []Match {
	if d.Tree {
		if m, ok := d.root.match(in.Attributes); ok {
			dst = append(dst, m)
		}
		return dst
	}
	if d.bypassedLate(in.Attributes) {
		return dst
	}
	var buf [32]int
	for _, i := range d.index.candidates(buf[:0], in.Attributes) {
		if m, ok := d.Limits[i].apply(in); ok {
			dst = append(dst, m)
		}
	}
	return dst
}

// Match is [Domain.Select] for this limit alone.
func (l *Limit) Match(in *Input) (m Match, ok bool) {
	switch d := l.domain; {
	case d == nil:
		return Match{Limit: l, Key: overrideKey(in.Attributes)}, true
	case l.Rule != nil:
		if m, ok = d.root.match(in.Attributes); ok && m.Limit == l {
			return m, true
		}
		return Match{}, false
	case d.bypassedLate(in.Attributes):
		return Match{}, false
	}
	return l.apply(in)
}

func (l *Limit) apply(in *Input) (Match, bool) {
	if l.match.failing(in.Attributes) != nil {
		return Match{}, false
	}
	key, absent := in.Attributes.pick(l.Key)
	if absent != "" && l.missing == skipMissing {
		return Match{}, false
	}
	if l.when != nil {
		result, err := l.domain.eval(l.when, in, 0)
		if err != nil {
			return Match{Limit: l, Err: invalidf(l.Name, "the when of limit %s failed: %v", l.Name, err)}, true
		}
		if !result.Bool {
			return Match{}, false
		}
	}
	switch {
	case absent == "":
	case l.missing == denyMissing:
		return Match{Limit: l, Err: invalidf(l.Name, "the attribute %s is missing, and limit %s needs it", absent, l.Name)}, true
	default:
		key = in.Attributes.copyOf(l.Key)
	}
	return Match{Limit: l, Key: key}, true
}

// Why says in a short phrase why a limit does not apply, or "" if it does.
// The phrase holds no value from the request.
func (d *Domain) Why(l *Limit, in *Input) string {
	if _, ok := l.Match(in); ok {
		return ""
	}
	if l.Rule != nil {
		return "the descriptor does not end at this rule"
	}
	if d.bypassedLate(in.Attributes) {
		return "the request is bypassed"
	}
	if c := l.match.failing(in.Attributes); c != nil {
		switch {
		case in.Attributes.Get(c.name) == "":
			return c.name + " is absent"
		case slices.Equal(c.written, []string{""}):
			return c.name + " is present"
		}
		return fmt.Sprintf("%s does not match %s", c.name, strings.Join(c.written, ", "))
	}
	if _, absent := in.Attributes.pick(l.Key); absent != "" && l.missing == skipMissing {
		return "the key attribute " + absent + " is absent"
	}
	return "when is false: " + l.whenText
}
