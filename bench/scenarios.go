package main

import (
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
)

const scenarioNames = "one, three, single, memory, flood, apis, limits, keys"

// scenario is a set of entrants to compare.
type scenario struct {
	name, title string
	entrants    []entrant
}

type serverKind uint8

const (
	onRedis serverKind = iota
	inMemory
	idle
	peer
)

// entrant is a server under a load.
type entrant struct {
	name string
	kind serverKind
	load
	// baseline marks one that the scenario's others are compared with.
	baseline bool

	limits int  // in a generated policy; 0: bench.yaml
	fill   bool // every key is made live before the run
	spend  bool // the quota is used up before the run
	addr   string
	pid    int // of a peer

	runs []result
	void int // runs that did not count
}

// load is what rlsload sends.
type load struct {
	api            string
	descriptors    []string
	keys, inflight int
}

func allScenarios(s settings, peers []entrant) []scenario {
	one := load{api: "rls", descriptors: []string{"user"}, keys: 10_000, inflight: 128}
	three, single, flood, authz, check, many := one, one, one, one, one, one
	three.descriptors = []string{"user", "org", "ip"}
	single.inflight = 1
	flood.descriptors, flood.keys = []string{"flood"}, 10
	authz.api, check.api = "authz", "check"
	many.keys = s.manyKeys

	nothing := entrant{name: "idle server", kind: idle, load: one, baseline: true}
	withPeers := func(l load) []entrant {
		all := append([]entrant{{name: "quotaweir"}}, peers...)
		for i := range all {
			all[i].load = l
		}
		return all
	}
	return []scenario{
		{"one", "One limit", append(withPeers(one), nothing)},
		{"three", "Three limits a request", withPeers(three)},
		{"single", "One call at a time", withPeers(single)},
		{"memory", "Memory store", []entrant{{name: "quotaweir", kind: inMemory, load: one}, nothing}},
		{"flood", "A flood of denials", []entrant{{name: "quotaweir", load: flood, spend: true}}},
		{"apis", "Each API", []entrant{{name: "RLS", load: one, baseline: true}, {name: "ext_authz", load: authz}, {name: "CheckQuota", load: check}}},
		{"limits", "Size of the policy", []entrant{
			{name: "10 limits", load: one, limits: 10, baseline: true}, {name: "1,000 limits", load: one, limits: 1000},
		}},
		{"keys", "Live keys", []entrant{
			{name: commas(one.keys) + " keys", load: one, fill: true, baseline: true}, {name: commas(many.keys) + " keys", load: many, fill: true},
		}},
	}
}

func chooseScenarios(s settings) (chosen []scenario, err error) {
	peers, err := parsePeers(s.peers)
	if err != nil {
		return nil, err
	}
	if s.scenarios == "all" {
		return allScenarios(s, peers), nil
	}
	for name := range strings.SplitSeq(s.scenarios, ",") {
		all := allScenarios(s, peers)
		i := slices.IndexFunc(all, func(s scenario) bool { return s.name == name })
		if i < 0 {
			return nil, fmt.Errorf("unknown scenario %q: there are %s", name, scenarioNames)
		}
		chosen = append(chosen, all[i])
	}
	return chosen, nil
}

func parsePeers(list string) (peers []entrant, err error) {
	for text := range strings.FieldsFuncSeq(list, func(r rune) bool { return r == ',' }) {
		name, where, named := strings.Cut(text, "=")
		if !named {
			name, where = "peer", text
		}
		addr, pidText, _ := strings.Cut(where, "/")
		pid, err := strconv.Atoi(pidText)
		if err != nil || !isLoopback(addr) {
			return nil, fmt.Errorf("peer %q is not name=address/pid with a loopback address, such as peer=127.0.0.1:8081/4242", text)
		}
		peers = append(peers, entrant{name: name, kind: peer, addr: addr, pid: pid, baseline: true})
	}
	return peers, nil
}

func isLoopback(addr string) bool {
	parsed, err := netip.ParseAddrPort(addr)
	return err == nil && parsed.Addr().IsLoopback()
}

// policyOf returns a policy with bench.yaml's limit on user among others that do
// not apply: half for want of their key, and half by their match.
func policyOf(limits int) []byte {
	b := []byte("domain: bench\nlimits:\n  - {name: user, key: [user], rate: 1, per: hour, burst: 1000000000}\n")
	for i := 1; i < limits; i++ {
		if i%2 == 0 {
			b = fmt.Appendf(b, "  - {name: limit%d, key: [attribute%d], quota: 1000, per: hour}\n", i, i)
		} else {
			b = fmt.Appendf(b, "  - {name: limit%d, match: {route: route%d}, key: [user], rate: 10, per: second}\n", i, i)
		}
	}
	return b
}
