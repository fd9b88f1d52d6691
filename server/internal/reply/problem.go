package reply

import (
	"encoding/json"
	"net/http"
	"strconv"
	"strings"

	"github.com/quotaweir/quotaweir/ratelimit"
)

// ProblemType is the content type of [Problem].
const ProblemType = "application/problem+json"

// Status returns the HTTP status of a denial.
func Status(d *ratelimit.Decision) int {
	switch d.Reason {
	case ratelimit.InvalidRequest:
		return http.StatusBadRequest
	case ratelimit.Unauthenticated:
		return http.StatusUnauthorized
	case ratelimit.Forbidden:
		return http.StatusForbidden
	case ratelimit.StoreUnavailable, ratelimit.Overloaded:
		return http.StatusServiceUnavailable
	default:
		return http.StatusTooManyRequests
	}
}

// Problem returns the RFC 9457 body of a denial.
func Problem(d *ratelimit.Decision) []byte { return AppendProblem(nil, d, Status(d)) }

// AppendProblem appends the body of a denial that goes out with this status. It
// is written by hand because a flood is nothing but denials.
func AppendProblem(b []byte, d *ratelimit.Decision, status int) []byte {
	b = appendJSON(append(b, `{"type":"about:blank","title":`...), http.StatusText(status))
	b = strconv.AppendInt(append(b, `,"status":`...), int64(status), 10)
	b = appendJSON(append(b, `,"detail":`...), Detail(d))
	b = appendJSON(append(b, `,"reason":`...), string(d.Reason))
	if d.LimitName != "" {
		b = appendJSON(append(b, `,"limit_name":`...), d.LimitName)
	}
	if d.RetryAfter > 0 {
		b = strconv.AppendInt(append(b, `,"retry_after":`...), Seconds(d.RetryAfter), 10)
	}
	return append(b, "}\n"...)
}

// Detail returns the text of a denial. The policy's message speaks for its
// limits; it does not hide why a request was malformed or refused its key.
func Detail(d *ratelimit.Decision) string {
	switch {
	case d.Domain.Message != "" && Status(d) == http.StatusTooManyRequests:
		return d.Domain.Message
	case d.Detail != "":
		return d.Detail
	case d.Reason == ratelimit.TooLarge:
		return "The request costs more than the limit ever allows."
	case d.Reason == ratelimit.DelayTooLong:
		return "The request is over the limit and cannot wait its turn."
	case d.Reason == ratelimit.OverLimit:
		return "The request is over the limit."
	}
	return http.StatusText(Status(d))
}

func appendJSON(b []byte, s string) []byte {
	plain := !strings.ContainsFunc(s, func(r rune) bool {
		return r < ' ' || r > '~' || r == '"' || r == '\\' || r == '<' || r == '>' || r == '&'
	})
	if plain {
		return append(append(append(b, '"'), s...), '"')
	}
	quoted, _ := json.Marshal(s) // a string always encodes
	return append(b, quoted...)
}
