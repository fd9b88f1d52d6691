package client

import (
	"crypto/tls"
	"fmt"
	"maps"
	"slices"
	"strings"
	"unicode/utf8"

	quotaweirv1 "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
)

// joinHeaders puts headers in the form in which Envoy would send them.
func joinHeaders(headers map[string][]string) map[string]string {
	joined := make(map[string]string, len(headers))
	for name, values := range headers {
		joined[validText(strings.ToLower(name))] = validText(strings.Join(values, ","))
	}
	return joined
}

// validText percent-escapes the bytes that are not UTF-8, which protobuf refuses to send.
func validText(s string) string {
	if utf8.ValidString(s) {
		return s
	}
	var text strings.Builder
	for len(s) > 0 {
		r, n := utf8.DecodeRuneInString(s)
		if r == utf8.RuneError && n == 1 {
			fmt.Fprintf(&text, "%%%02X", s[0])
		} else {
			text.WriteString(s[:n])
		}
		s = s[n:]
	}
	return text.String()
}

// principal is the peer's identity as Envoy picks it, if its certificate was verified.
func principal(state *tls.ConnectionState) string {
	if state == nil || len(state.VerifiedChains) == 0 {
		return ""
	}
	switch cert := state.VerifiedChains[0][0]; {
	case len(cert.URIs) > 0:
		return validText(cert.URIs[0].String())
	case len(cert.DNSNames) > 0:
		return validText(cert.DNSNames[0])
	default:
		return validText(cert.Subject.String())
	}
}

// rewriteHeaders gives a request the headers of its decision, and takes away the
// caller's own copies. With no reply to name those, it takes all that could be ours.
func rewriteHeaders(headers map[string][]string, reply *quotaweirv1.HttpReply, spell func(string) string) {
	maps.DeleteFunc(headers, func(name string, _ []string) bool {
		name = strings.ToLower(name)
		if reply == nil {
			return strings.HasPrefix(name, "x-quota-")
		}
		return slices.Contains(reply.GetRemoveRequestHeaders(), name)
	})
	for name, value := range reply.GetRequestHeaders() {
		headers[spell(name)] = []string{value}
	}
}
