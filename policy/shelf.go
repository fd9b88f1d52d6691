package policy

import (
	"net/netip"
	"slices"

	"github.com/quotaweir/quotaweir/internal/glob"
	"github.com/quotaweir/quotaweir/policy/internal/normal"
)

// shelf finds the few of many items that a value might fit, in time that does not grow with the rest.
type shelf struct {
	present []int
	texts   [suffixLabel + 1]map[string][]int
	lengths [suffixLabel + 1][]int // of the prefixes and the suffixes, ascending

	networks  map[netip.Prefix][]int
	bits      [2][]int // of the IPv4 and the IPv6 networks, ascending
	networked []int
}

// label is one place on the shelf of an attribute. A prefix or suffix of "" asks only that the attribute be present.
type label struct {
	name    string
	kind    labelKind
	text    string
	network netip.Prefix
}

type labelKind uint8

const (
	exactLabel labelKind = iota
	prefixLabel
	suffixLabel
	networkLabel
)

// globLabels returns the two places where a glob can be filed.
func globLabels(name string, g glob.Glob) (prefix, suffix label) {
	return label{name: name, kind: prefixLabel, text: g.Prefix()}, label{name: name, kind: suffixLabel, text: g[len(g)-1]}
}

// networkLabelOf widens an IPv6 network to the /64 by which clients are known.
func networkLabelOf(name string, network netip.Prefix) label {
	return label{name: name, kind: networkLabel, network: netip.PrefixFrom(network.Addr(), min(network.Bits(), 64)).Masked()}
}

func family(network netip.Prefix) int { return network.Addr().BitLen() / 128 }

func (s *shelf) file(at label, item int) {
	switch {
	case at.kind == networkLabel:
		s.networks = appendAt(s.networks, at.network, item)
		s.bits[family(at.network)] = insertOnce(s.bits[family(at.network)], at.network.Bits())
		s.networked = insertOnce(s.networked, item)
	case at.kind != exactLabel && at.text == "":
		s.present = insertOnce(s.present, item)
	default:
		s.texts[at.kind] = appendAt(s.texts[at.kind], at.text, item)
		s.lengths[at.kind] = insertOnce(s.lengths[at.kind], len(at.text))
	}
}

func appendAt[K comparable](m map[K][]int, key K, item int) map[K][]int {
	if m == nil {
		m = map[K][]int{}
	}
	m[key] = insertOnce(m[key], item)
	return m
}

func insertOnce(sorted []int, n int) []int {
	if i, found := slices.BinarySearch(sorted, n); !found {
		return slices.Insert(sorted, i, n)
	}
	return sorted
}

// find appends the items that a value, which is not empty, might fit. Some may come twice.
func (s *shelf) find(found []int, value string) []int {
	found = append(found, s.present...)
	found = append(found, s.texts[exactLabel][value]...)
	for _, n := range s.lengths[prefixLabel] {
		if n <= len(value) {
			found = append(found, s.texts[prefixLabel][value[:n]]...)
		}
	}
	for _, n := range s.lengths[suffixLabel] {
		if n <= len(value) {
			found = append(found, s.texts[suffixLabel][value[len(value)-n:]]...)
		}
	}
	if len(s.networks) == 0 {
		return found
	}
	client, ok := normal.Network(value)
	if !ok {
		return found
	}
	for _, bits := range s.bits[family(client)] {
		if bits > client.Bits() { // a caller has sent a wide network, which may hold any of them
			return append(found, s.networked...)
		}
		found = append(found, s.networks[netip.PrefixFrom(client.Addr(), bits).Masked()]...)
	}
	return found
}
