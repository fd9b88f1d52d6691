package policy

import (
	"cmp"
	"errors"
	"regexp"
	"strings"

	"github.com/quotaweir/quotaweir/policy/internal/extract"
	"github.com/quotaweir/quotaweir/policy/internal/normal"
)

// attribute is a declared or built-in attribute: where it comes from, and its options.
type attribute struct {
	name     string
	source   source
	from     string   // the header, parameter, claim or path
	bodyPath []string // from, split
	count    bool

	fallback  string
	lowercase bool
	number    bool
	pattern   *regexp.Regexp

	used bool // by a limit, a meter or a bypass
}

var (
	errNotNumber     = errors.New("is not a number of 0 or more")
	errPattern       = errors.New("does not fit its pattern")
	errAmbiguousPath = errors.New("is ambiguous: servers differ on what its .. removes")
)

// Prepare returns the attributes that limits see. It sets those that come from
// the claims of a verified token (nil if there is none), normalises path, ip and
// host, and applies the declared options. It never writes to raw, and returns
// raw itself if nothing changes. It is idempotent. Its error is [*Invalid].
func (d *Domain) Prepare(raw Attributes, claims map[string]any) (Attributes, error) {
	out, copied := raw, false
	own := func() {
		if !copied {
			out, copied = raw.clone(d.added(raw)), true
		}
	}
	for _, a := range d.prepared {
		first, sent, claimed := raw.index(a.name), "", ""
		if first >= 0 {
			sent = raw[first].Value
		}
		if a.source == fromClaim && claims != nil {
			claimed = extract.Claim(claims, a.from)
		}
		value, err := a.prepare(cmp.Or(claimed, sent))
		if err == nil && value != sent {
			own()
			if out = out.set(a.name, value); a.name == attrPath && d.bypass.latePath {
				out = out.set(attrSentPath, sent)
			}
		}
		for i := first + 1; first >= 0 && i < len(raw) && err == nil; i++ {
			if raw[i].Name != a.name {
				continue
			}
			if value, err = a.prepareRepeat(raw[i].Value, claimed); value != raw[i].Value {
				own()
				out[i].Value = value
			}
		}
		if err != nil {
			return nil, invalidf("", "the attribute %s %v", a.name, err)
		}
	}
	return out, nil
}

// prepareRepeat takes a value after the first, which a match sees too. A claim leaves no other value.
func (a *attribute) prepareRepeat(value, claimed string) (string, error) {
	if value == "" || claimed != "" {
		return "", nil
	}
	return a.prepare(value)
}

// added is how many attributes Prepare may add to raw.
func (d *Domain) added(raw Attributes) (n int) {
	for _, a := range d.prepared {
		if (a.fallback != "" || a.source == fromClaim) && raw.index(a.name) < 0 {
			n++
		}
	}
	return n
}

func (a *attribute) prepare(value string) (string, error) {
	value, err := a.normalise(value)
	switch {
	case err != nil:
		return "", err
	case value == "":
		return a.fallback, nil
	case a.pattern != nil && !a.pattern.MatchString(value):
		return "", errPattern
	}
	return value, nil
}

func (a *attribute) normalise(value string) (string, error) {
	if value == "" {
		return "", nil
	}
	switch a.name {
	case attrPath:
		var sure bool
		if value, sure = normal.Path(value); !sure && a.used {
			return "", errAmbiguousPath
		}
	case attrIP:
		value = normal.IP(value)
	case attrHost:
		value = normal.Host(value)
	}
	if a.lowercase {
		value = strings.ToLower(value)
	}
	if a.number {
		var ok bool
		if value, ok = normal.Number(value); !ok {
			return "", errNotNumber
		}
	}
	return value, nil
}

// changes reports whether Prepare has anything to do for the attribute.
func (a *attribute) changes() bool {
	return a.name == attrPath || a.name == attrIP || a.name == attrHost || a.source == fromClaim ||
		a.fallback != "" || a.lowercase || a.number || a.pattern != nil
}
