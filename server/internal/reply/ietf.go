package reply

import (
	"math"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/ratelimit"
)

const (
	ietfPolicy = "ratelimit-policy"
	ietfState  = "ratelimit"
	// largestInteger is that of a structured field.
	largestInteger = 999_999_999_999_999
)

// ietf lists the enforced limits, as draft-ietf-httpapi-ratelimit-headers has it. Its numbers are
// whole, and clients stop at 0, so a fraction of a unit that still admits requests is left out.
func (h *Headers) ietf(d *ratelimit.Decision) {
	for i := range d.Limits {
		if s := &d.Limits[i]; listed(d.Limits, i) {
			h.item(ietfPolicy, s).raw(";q=").int(s.Terms.Size.Whole())
			h.unit(s)
			if w := window(s); w > 0 {
				h.raw(";w=").int(w)
			}
		}
	}
	for i := range d.Limits {
		s := &d.Limits[i]
		fractionLeft := s.Remaining < amount.One && s.Used < s.Terms.Size && !s.Denied && !countsRequests(s)
		if listed(d.Limits, i) && !fractionLeft {
			h.item(ietfState, s).raw(";r=").int(s.Remaining.Whole())
			if wait, ends := untilMore(s, d); ends {
				h.raw(";t=").int(Seconds(wait))
			}
		}
	}
}

// listed reports whether a status stands for its limit. A name may come once, so of a limit's counters the emptiest does.
func listed(limits ratelimit.Statuses, i int) bool {
	s := &limits[i]
	if s.Limit.Shadow || (s.Terms.Size > 0 && s.Terms.Size < amount.One) {
		return false
	}
	for j := range limits {
		other := &limits[j]
		outranks := other.Remaining < s.Remaining || (other.Remaining == s.Remaining && j < i)
		if outranks && other.Limit.Name == s.Limit.Name && !other.Limit.Shadow {
			return false
		}
	}
	return true
}

// item adds a limit to a list, which begins with its first item as it may not be empty.
func (h *Headers) item(list string, s *ratelimit.Status) *Headers {
	if h.Has(list) {
		h.raw(", ")
	} else {
		h.begin(list)
	}
	return h.raw(`"`).text(s.Limit.Name).raw(`"`)
}

func countsRequests(s *ratelimit.Status) bool {
	return s.Limit.Meter == "cost" && s.Amount == amount.One
}

func (h *Headers) unit(s *ratelimit.Status) {
	switch {
	case s.Limit.Shape == policy.Concurrency:
		h.raw(`;qu="concurrent-requests"`)
	case !countsRequests(s):
		h.raw(`;qu="`).text(s.Limit.Meter).raw(`"`)
	}
}

// window returns the seconds in which a limit grants its size, or 0 if it has no such time.
func window(s *ratelimit.Status) int64 {
	length := s.Limit.Period.Length()
	switch {
	case s.Limit.Shape == policy.Concurrency, s.Limit.Shape == policy.Rate && s.Terms.Rate == 0:
		return 0
	case s.Limit.Shape == policy.Rate:
		return max(1, int64(min(length.Seconds()*float64(s.Terms.Size)/float64(s.Terms.Rate)+0.5, largestInteger)))
	case s.Limit.Shape == policy.Quota && !s.WindowStart.IsZero():
		return Seconds(s.ResetAt.Sub(s.WindowStart))
	}
	return Seconds(length)
}

// untilMore returns how long a client should make what remains last. For a denial it agrees with retry-after.
func untilMore(s *ratelimit.Status, d *ratelimit.Decision) (wait time.Duration, ends bool) {
	wait = UntilReset(s, d.Time)
	switch {
	case s.Denied && d.RetryAfter > 0:
		return d.RetryAfter, true
	case s.Limit.Shape != policy.Rate:
		return wait, true
	case s.Remaining < amount.One && s.Terms.Size >= amount.One:
		// An empty bucket has room for one long before it is full.
		wait -= time.Duration(math.Round(float64(wait) * float64(s.Terms.Size-amount.One) / float64(s.Used)))
	}
	return wait, s.Terms.Rate > 0
}
