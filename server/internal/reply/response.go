// Package reply says what a decision means in HTTP: the headers for the client
// and for the upstream, a denial's status and body, and Envoy's dynamic
// metadata. Every protocol uses it, so all give the same answer.
package reply

import (
	"time"

	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/ratelimit"
)

// Response replaces the list with the headers for the client. For a denial they
// include the content-type of [Problem].
func (h *Headers) Response(d *ratelimit.Decision) {
	h.Reset()
	headline, styles := d.Limits.Headline(), d.Domain.Headers
	if styles&policy.QuotaHeaders != 0 {
		h.quota(headline)
		h.actions(d)
	}
	if headline != nil && styles&policy.RateLimitHeaders != 0 {
		h.AddInt("x-ratelimit-limit", headline.Terms.Size.Whole())
		h.AddInt("x-ratelimit-remaining", headline.Remaining.Whole())
		h.AddInt("x-ratelimit-reset", Seconds(UntilReset(headline, d.Time)))
	}
	if headline != nil && styles&policy.IETFHeaders != 0 {
		h.ietf(d)
	}
	if d.Verdict == ratelimit.Deny {
		h.denial(d)
	}
}

func (h *Headers) quota(s *ratelimit.Status) {
	if s == nil {
		return
	}
	h.begin("x-quota-limit").amount(s.Terms.Size)
	if h.begin("x-quota-remaining"); s.Limit.Shape == policy.Rate {
		h.int(s.Remaining.Whole())
	} else {
		h.amount(s.Remaining)
	}
	if !s.ResetAt.IsZero() {
		h.AddInt("x-quota-reset", s.ResetAt.Add(time.Second-1).Unix())
	}
	if s.Amount > 0 && s.Limit.Shape != policy.Concurrency {
		h.begin("x-quota-cost").amount(s.Amount)
	}
	if s.Overage > 0 {
		h.begin("x-quota-overage").amount(s.Overage)
	}
}

func (h *Headers) actions(d *ratelimit.Decision) {
	for i, name := range d.Warnings {
		if i == 0 {
			h.begin("x-quota-warning").text(name)
		} else {
			h.raw(", ").text(name)
		}
	}
	if d.Action != policy.None {
		h.begin("x-quota-action").raw(d.Action.String())
	}
	if d.Verdict == ratelimit.Delay {
		h.AddInt("x-quota-delay-ms", millis(d.Delay))
	}
	if d.Verdict != ratelimit.Deny && d.FallbackModel != "" {
		h.begin(Model).text(d.FallbackModel)
	}
}

func (h *Headers) denial(d *ratelimit.Decision) {
	if d.RetryAfter > 0 {
		h.AddInt("retry-after", Seconds(d.RetryAfter))
	}
	if d.Reason == ratelimit.Unauthenticated {
		h.begin("www-authenticate").raw("Bearer")
	}
	h.begin("content-type").raw(ProblemType)
}

// UntilReset returns how long after now a limit resets, and never less than 0.
func UntilReset(s *ratelimit.Status, now time.Time) time.Duration {
	if s.ResetAt.IsZero() {
		return 0
	}
	return max(s.ResetAt.Sub(now), 0)
}

// Seconds rounds up, so that a client that waits this long is not early.
func Seconds(d time.Duration) int64 { return roundUp(d, time.Second) }

func millis(d time.Duration) int64 { return roundUp(d, time.Millisecond) }

func roundUp(d, unit time.Duration) int64 {
	if d%unit > 0 {
		return int64(d/unit) + 1
	}
	return int64(d / unit)
}
