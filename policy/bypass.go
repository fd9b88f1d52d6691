package policy

import (
	"strings"

	"github.com/quotaweir/quotaweir/policy/internal/normal"
)

// attrSentPath carries the path as sent from Prepare to a late bypass.
const attrSentPath = "path:sent"

// bypass is a domain's matches that are never metered.
type bypass struct {
	// early needs only the request. late names a claim or a tenant, so it must
	// wait for the token or the access key to be verified.
	early, late []conditions
	latePath    bool
	// onAbsence says that an early match holds for an absent attribute of the
	// query or body, which one that could not be read must not pass for.
	onAbsence bool
}

// Bypassed reports whether a request is never metered. It takes the attributes
// as sent, as a path must match both so and normalised. A bypass that names a
// claim or a tenant cannot be judged yet: [Domain.Select] applies it.
func (d *Domain) Bypassed(raw Attributes) bool {
	for _, match := range d.bypass.early {
		if d.holdsAsSent(match, raw) {
			return true
		}
	}
	return false
}

func (d *Domain) holdsAsSent(match conditions, raw Attributes) bool {
	for i := range match {
		c := &match[i]
		if !raw.any(c.name, func(value string) bool { return d.valueHoldsAsSent(c, value) }) {
			return false
		}
	}
	return true
}

func (d *Domain) valueHoldsAsSent(c *condition, value string) bool {
	if c.name == attrPath && !d.pathHoldsAsSent(c, value) {
		return false
	}
	// An address is judged whole, so that its neighbours in a /64 are not bypassed with it.
	if a := d.attributes[c.name]; a != nil && (c.name != attrIP || len(c.globs) > 0 || value == "") {
		var err error
		if value, err = a.prepare(value); err != nil {
			return false
		}
	}
	return c.holds(value)
}

func (d *Domain) pathHoldsAsSent(c *condition, target string) bool {
	path := normal.PathAsSent(target)
	if len(path) > 1 {
		path = strings.TrimSuffix(path, "/")
	}
	if d.attributes[attrPath].lowercase {
		path = strings.ToLower(path)
	}
	return c.holds(path)
}

func (d *Domain) bypassedLate(attrs Attributes) bool {
	for _, match := range d.bypass.late {
		if match.failing(attrs) != nil {
			continue
		}
		if c, sent := match.on(attrPath), attrs.Get(attrSentPath); c == nil || sent == "" || d.pathHoldsAsSent(c, sent) {
			return true
		}
	}
	return false
}
