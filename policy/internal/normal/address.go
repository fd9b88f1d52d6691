package normal

import (
	"net/netip"
	"strings"
)

// ipv6Bits is how much of an IPv6 address identifies a client: the rest is its own to choose.
const ipv6Bits = 64

// The prefixes under which NAT64 writes an IPv4 address into the last 32 bits:
// the well-known one (RFC 6052), and those for local use (RFC 8215).
var (
	nat64      = netip.MustParsePrefix("64:ff9b::/96")
	localNAT64 = netip.MustParsePrefix("64:ff9b:1::/48")
)

const embeddingBits = 128 - 32

// untranslated returns the IPv4 address that an IPv6 one stands for, or else addr.
func untranslated(addr netip.Addr) netip.Addr {
	b := addr.As16()
	if nat64.Contains(addr) || (localNAT64.Contains(addr) && [4]byte(b[8:12]) == [4]byte{}) {
		return netip.AddrFrom4([4]byte(b[12:]))
	}
	return addr.Unmap()
}

// Addr reads an address, with or without a port, brackets or a zone.
func Addr(s string) (netip.Addr, bool) {
	s = withoutPort(strings.TrimSpace(s))
	// A failed parse allocates, and a trusted caller's ip may be any text.
	if strings.Count(s, ".") != 3 && strings.Count(s, ":") < 2 {
		return netip.Addr{}, false
	}
	addr, err := netip.ParseAddr(s)
	return untranslated(addr.WithZone("")), err == nil
}

// Network reads a CIDR, or an address as the network of that address alone.
func Network(s string) (netip.Prefix, bool) {
	if !strings.Contains(s, "/") {
		addr, ok := Addr(s)
		return netip.PrefixFrom(addr, addr.BitLen()), ok
	}
	network, err := netip.ParsePrefix(s)
	// A whole NAT64 prefix stays as it is: in a bypass, it must not become every IPv4 address.
	embeds := network.Bits() > embeddingBits || (network.Bits() == embeddingBits && network.Addr().Is4In6())
	if plain := untranslated(network.Addr()); embeds && plain.Is4() {
		network = netip.PrefixFrom(plain, network.Bits()-embeddingBits)
	}
	return network.Masked(), err == nil
}

// IP returns an IPv4 address in dotted form, an IPv6 address as its /64, and any other text as it is.
func IP(s string) string {
	bare, isNetwork := strings.CutSuffix(s, "/64")
	addr, ok := Addr(bare)
	if !ok || (isNetwork && addr.IsUnspecified() && addr.Is4()) { // a NAT64 prefix's own /64 is no IPv4 address
		return s
	}
	var buf [48]byte
	text := addr.AppendTo(buf[:0])
	if addr.Is6() {
		text = netip.PrefixFrom(addr, ipv6Bits).Masked().AppendTo(buf[:0])
	}
	if string(text) == s {
		return s
	}
	return string(text)
}

// Host returns a host name in lower case, with no port and no final dot.
func Host(s string) string {
	for {
		bare := strings.TrimRight(withoutPort(s), ".")
		if bare == s {
			return strings.ToLower(s)
		}
		s = bare
	}
}

func withoutPort(s string) string {
	if strings.HasPrefix(s, "[") {
		if end := strings.IndexByte(s, ']'); end > 0 {
			return s[1:end]
		}
	}
	if host, port, ok := strings.Cut(s, ":"); ok && !strings.Contains(port, ":") {
		return host
	}
	return s
}
