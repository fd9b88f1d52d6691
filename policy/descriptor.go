package policy

import (
	"slices"
	"strings"

	"github.com/quotaweir/quotaweir/policy/internal/extract"
	"github.com/quotaweir/quotaweir/policy/internal/normal"
)

// entryRemoteAddress is the key under which Envoy's action of that name sends the client's address.
const entryRemoteAddress = "remote_address"

// FromDescriptor is [Domain.FromHTTP] for the entries of a rate-limit descriptor:
// remote_address is also ip, unless that is sent, and token may be a whole
// Authorization header. It never writes to entries, and leaves a descriptor tree's as they are.
func (d *Domain) FromDescriptor(entries Attributes) Attributes {
	if d.Tree {
		return entries
	}
	if address := entries.Get(entryRemoteAddress); address != "" && entries.Get(attrIP) == "" {
		entries = entries.With(attrIP, address)
	}
	sent := entries.Get(attrToken)
	if sent == "" || d.attributes[attrToken].source != fromBearer {
		return entries
	}
	token := extract.Bearer(sent)
	// Another scheme is no bad JWT, but where none is verified it may still key a limit.
	otherScheme := strings.ContainsAny(sent, " \t") || strings.EqualFold(sent, "bearer")
	if token != "" || (otherScheme && d.JWT != nil) {
		return entries.With(attrToken, token)
	}
	return entries
}

// overrideKey is every attribute but an ip that only repeats remote_address. So
// the counter has the name that it has on a replica that adds no such ip.
func overrideKey(attrs Attributes) Attributes {
	address, i := attrs.Get(entryRemoteAddress), attrs.index(attrIP)
	if address == "" || i < 0 || attrs[i].Value != normal.IP(address) {
		return attrs
	}
	return slices.Delete(attrs.clone(0), i, i+1)
}
