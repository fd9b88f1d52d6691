package main

import (
	"encoding/binary"
	"math/rand/v2"
	"strconv"

	"google.golang.org/protobuf/encoding/protowire"
)

type verdict byte

const (
	failed verdict = iota
	allowed
	denied
)

// api says how to call one service, and how to read its answer.
type api struct {
	method  string
	request func(b []byte, keyNames []string, v *values) []byte
	verdict func(message []byte) verdict
}

var apis = map[string]api{
	"rls":   {"/envoy.service.ratelimit.v3.RateLimitService/ShouldRateLimit", appendRLS, byCode(1, 2)},
	"authz": {"/envoy.service.auth.v3.Authorization/Check", appendAuthz, byStatus},
	"check": {"/quotaweir.v1.QuotaService/CheckQuota", appendCheck, byCode(1, 3)},
}

// appendFramed appends one request with gRPC's prefix.
func (a api) appendFramed(b []byte, keyNames []string, v *values) []byte {
	b = a.request(append(b, 0, 0, 0, 0, 0), keyNames, v)
	binary.BigEndian.PutUint32(b[1:], uint32(len(b)-5))
	return b
}

// values picks the descriptors' values for one of several connections.
type values struct {
	random     *rand.Rand
	next, step int // for a sweep
}

func newValues(conn, conns int) *values {
	return &values{random: rand.New(rand.NewPCG(uint64(conn), 1)), next: conn, step: conns}
}

func (v *values) more() bool { return v.next < *keys }

// appendPair appends a field that holds a name and the next value.
func (v *values) appendPair(b []byte, number protowire.Number, name string) []byte {
	n := v.next
	if *sweep {
		v.next += v.step
	} else {
		n = v.random.IntN(*keys)
	}
	var value, pair [128]byte
	p := appendField(pair[:0], 1, []byte(name))
	return appendField(b, number, appendField(p, 2, strconv.AppendInt(append(value[:0], 'v'), int64(n), 10)))
}

func appendRLS(b []byte, keyNames []string, v *values) []byte {
	b = appendField(b, 1, []byte(*domain))
	for _, name := range keyNames {
		var descriptor [128]byte
		b = appendField(b, 2, v.appendPair(descriptor[:0], 1, name))
	}
	return b
}

func appendCheck(b []byte, keyNames []string, v *values) []byte {
	b = appendField(b, 1, []byte(*domain))
	for _, name := range keyNames {
		b = v.appendPair(b, 2, name)
	}
	return b
}

// The parts of a CheckRequest that never change: what Envoy sends for a plain GET.
var fixedPeers, fixedHTTP = func() (peers, http []byte) {
	for i, ip := range []string{"192.0.2.7", "192.0.2.1"} { // source, destination
		socket := appendField(nil, 2, []byte(ip))
		peers = appendField(peers, protowire.Number(i+1), appendField(nil, 1, appendField(nil, 1, socket)))
	}
	for i, text := range []string{1: "9107349812734098123", 2: "GET", 4: "/v1/things/42?view=full", 5: "api.example", 6: "http", 10: "HTTP/1.1"} {
		if text != "" {
			http = appendField(http, protowire.Number(i), []byte(text))
		}
	}
	for _, h := range [][2]string{
		{":authority", "api.example"}, {":method", "GET"}, {":path", "/v1/things/42?view=full"}, {":scheme", "http"},
		{"accept", "application/json"}, {"accept-encoding", "gzip"}, {"user-agent", "Go-http-client/1.1"},
		{"x-forwarded-for", "192.0.2.7"}, {"x-forwarded-proto", "http"}, {"x-request-id", "5d1c0e2a-7b54-4f0e-9a31-2c8d6f4b7e90"},
	} {
		http = appendField(http, 3, appendField(appendField(nil, 1, []byte(h[0])), 2, []byte(h[1])))
	}
	return peers, http
}()

func appendAuthz(b []byte, keyNames []string, v *values) []byte {
	var http, request, attributes [1024]byte
	h := append(http[:0], fixedHTTP...)
	for _, name := range keyNames {
		h = v.appendPair(h, 3, "x-"+name)
	}
	return appendField(b, 1, appendField(append(attributes[:0], fixedPeers...), 4, appendField(request[:0], 2, h)))
}

func appendField(b []byte, number protowire.Number, value []byte) []byte {
	return protowire.AppendBytes(protowire.AppendTag(b, number, protowire.BytesType), value)
}

// byCode reads an answer whose field 1 is an enum.
func byCode(allow, deny byte) func([]byte) verdict {
	return func(message []byte) verdict {
		switch code, found := afterTagOfFirstField(message); {
		case found && code == allow:
			return allowed
		case found && code == deny:
			return denied
		}
		return failed
	}
}

// byStatus reads an answer whose field 1 is a status, which is empty for OK.
func byStatus(message []byte) verdict {
	switch length, found := afterTagOfFirstField(message); {
	case !found:
		return failed
	case length == 0:
		return allowed
	}
	return denied
}

// afterTagOfFirstField returns the first byte of field 1: a small number, or a length.
func afterTagOfFirstField(b []byte) (value byte, found bool) {
	for len(b) > 0 {
		number, _, n := protowire.ConsumeField(b)
		if n < 0 {
			break
		}
		if number == 1 {
			return b[1], true
		}
		b = b[n:]
	}
	return 0, false
}
