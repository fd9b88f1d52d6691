// Package extract finds values in the parts of an HTTP request. Where servers
// would disagree on a value it returns an error, since the client could
// otherwise show one value to the limiter and another to the backend.
package extract

import (
	"errors"
	"strconv"
	"strings"

	"github.com/quotaweir/quotaweir/policy/internal/normal"
)

var (
	errConflict = errors.New("is given more than once, with different values")
	errFragment = errors.New("is ambiguous, as the request has a # that is not escaped")
)

// Query returns a parameter of a request target.
func Query(target, name string) (string, error) {
	value, rest, ok := nextValue(queryOf(target), name)
	for ok {
		var again string
		if again, rest, ok = nextValue(rest, name); ok && again != value {
			return "", errConflict
		}
	}
	// A fragment has no place in a request. Some servers drop it, and some do not.
	if strings.Contains(target, "#") && value != "" {
		return "", errFragment
	}
	return value, nil
}

// CountQuery counts the repeated and comma-separated values of a parameter.
func CountQuery(target, name string) (n int) {
	for value, rest, ok := nextValue(queryOf(target), name); ok; value, rest, ok = nextValue(rest, name) {
		n += Count(value)
	}
	return n
}

// Count counts the comma-separated values that are not blank.
func Count(list string) (n int) {
	for item := range strings.SplitSeq(list, ",") {
		if strings.TrimSpace(item) != "" {
			n++
		}
	}
	return n
}

func queryOf(target string) string {
	_, query, _ := strings.Cut(target, "?")
	return query
}

func nextValue(query, name string) (value, rest string, ok bool) {
	for query != "" {
		var pair string
		pair, query, _ = strings.Cut(query, "&")
		if key, value, _ := strings.Cut(pair, "="); unescape(key) == name {
			return unescape(value), query, true
		}
	}
	return "", "", false
}

// unescape keeps a malformed escape as it is, where net/url would drop the parameter.
func unescape(s string) string {
	if !strings.ContainsAny(s, "%+") {
		return s
	}
	out := make([]byte, 0, len(s))
	for i := 0; i < len(s); i++ {
		c := s[i]
		if c == '+' {
			c = ' '
		} else if c == '%' && i+2 < len(s) {
			if decoded, ok := normal.Unhex(s[i+1], s[i+2]); ok {
				c, i = decoded, i+2
			}
		}
		out = append(out, c)
	}
	return string(out)
}

// ClientIP returns the entry of x-forwarded-for that the outermost of hops
// trusted proxies wrote. A request without it went round them: that is the peer.
func ClientIP(forwardedFor string, hops int, peer string) string {
	for ; hops > 0 && forwardedFor != ""; hops-- {
		comma := strings.LastIndexByte(forwardedFor, ',')
		entry := strings.TrimSpace(forwardedFor[comma+1:])
		if hops == 1 {
			if _, ok := normal.Addr(entry); ok {
				return entry
			}
		}
		forwardedFor = forwardedFor[:max(0, comma)]
	}
	return peer
}

// Bearer returns the token of an Authorization header.
func Bearer(authorization string) string {
	const scheme = "bearer"
	s := strings.TrimSpace(authorization)
	if len(s) <= len(scheme) || !strings.EqualFold(s[:len(scheme)], scheme) || s[len(scheme)] > ' ' {
		return ""
	}
	return strings.TrimSpace(s[len(scheme):])
}

// ContentLength returns the greatest length that the header states, or 0.
func ContentLength(header string) (length int64) {
	for item := range strings.SplitSeq(header, ",") {
		if item = strings.TrimSpace(item); item != "" {
			// Out of range gives the largest int64, which no limit admits.
			n, _ := strconv.ParseInt(item, 10, 64)
			length = max(length, n)
		}
	}
	return length
}
