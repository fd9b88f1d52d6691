package normal

import (
	"net/netip"
	"strings"
)

// ipv6Bits is how much of an IPv6 address identifies a client: the rest is its own to choose.
const ipv6Bits = 64

// Addr reads an address, with or without a port, brackets or a zone.
func Addr(s string) (netip.Addr, bool) {
	s = withoutPort(strings.TrimSpace(s))
	// A failed parse allocates, and a trusted caller's ip may be any text.
	if strings.Count(s, ".") != 3 && strings.Count(s, ":") < 2 {
		return netip.Addr{}, false
	}
	addr, err := netip.ParseAddr(s)
	return addr.WithZone("").Unmap(), err == nil
}

// Network reads a CIDR, or an address as the network of that address alone.
func Network(s string) (netip.Prefix, bool) {
	if !strings.Contains(s, "/") {
		addr, ok := Addr(s)
		return netip.PrefixFrom(addr, addr.BitLen()), ok
	}
	network, err := netip.ParsePrefix(s)
	if mapped := 128 - 32; network.Addr().Is4In6() && network.Bits() >= mapped {
		network = netip.PrefixFrom(network.Addr().Unmap(), network.Bits()-mapped)
	}
	return network.Masked(), err == nil
}

// IP returns an IPv4 address in dotted form, an IPv6 address as its /64, and any other text as it is.
func IP(s string) string {
	addr, ok := Addr(strings.TrimSuffix(s, "/64"))
	if !ok {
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
