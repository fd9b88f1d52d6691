package rls

import (
	"math"
	"net/http"
	"time"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/ratelimit"
	"github.com/quotaweir/quotaweir/server/internal/reply"
	"github.com/quotaweir/quotaweir/server/internal/wire"
)

// The fields of RateLimitResponse.
const (
	fieldOverallCode     = 1
	fieldStatuses        = 2
	fieldResponseHeaders = 3
	fieldRequestHeaders  = 4
	fieldRawBody         = 5
	fieldDynamicMetadata = 6
)

// status is a DescriptorStatus. The zero value is OK with no limit.
type status struct {
	over      bool
	remaining uint32

	limited    bool // the rest is set
	count      uint32
	unit       unit
	multiplier optional
	name       string
	reset      int64 // seconds, rounded up because Envoy would round down
}

// pass answers a call that no limit judged.
func (c *scratch) pass() *wire.Outbound {
	c.writeCode(fieldOverallCode, false)
	for range c.request.descriptors {
		c.writeStatus(&status{})
	}
	return c.out.Message()
}

func (c *scratch) writeDecision(d *ratelimit.Decision) {
	denied := d.Verdict == ratelimit.Deny
	c.writeCode(fieldOverallCode, denied)
	deciding, decidingAt := c.deciding(d)
	for i := range c.request.descriptors {
		// A denial that no counter made, such as a bad token, falls on every check.
		s := status{over: denied && c.plan.checkOf[i] >= 0 && !deniedByCounter(d)}
		if found := c.outcome(d, i).Status; found != nil {
			s.describe(found, d.Time)
			s.over = s.over || (denied && found.Denied)
			if found == deciding && d.RetryAfter > 0 {
				s.reset = reply.Seconds(d.RetryAfter)
			} else if found != deciding && deciding != nil {
				// Envoy's x-ratelimit headers show the first limit with the least left, whatever it counts.
				least := clamp(deciding.Remaining)
				s.limited = s.remaining > least || (s.remaining == least && i > decidingAt)
			}
		}
		c.writeStatus(&s)
	}
	c.writeReply(d)
	metadata := c.out.Open(fieldDynamicMetadata)
	reply.WriteMetadata(&c.out, d)
	c.out.Close(metadata)
}

// writeReply writes what the client and the upstream see.
func (c *scratch) writeReply(d *ratelimit.Decision) {
	c.headers.Response(d)
	if d.Verdict == ratelimit.Deny {
		body := c.out.Open(fieldRawBody)
		c.out.Buf = c.headers.AppendDenial(c.out.Buf, d, http.StatusTooManyRequests, c.plan.grpc) // the filter has one status for all
		c.out.Close(body)
		c.writeHeaders(fieldResponseHeaders)
	} else {
		c.writeHeaders(fieldResponseHeaders)
		c.headers.Upstream(d)
		c.headers.ProxyDelay(d)
		c.writeHeaders(fieldRequestHeaders)
	}
}

// deciding returns the limit that denied, if one did, and the first descriptor that shows it.
func (c *scratch) deciding(d *ratelimit.Decision) (*ratelimit.Status, int) {
	if d.Verdict != ratelimit.Deny {
		return nil, 0
	}
	headline := d.Limits.Headline()
	for i := range c.request.descriptors {
		if found := c.outcome(d, i).Status; found != nil && found == headline {
			return found, i
		}
	}
	return nil, 0
}

func deniedByCounter(d *ratelimit.Decision) bool {
	for _, found := range d.Descriptors {
		if found.Status != nil && found.Status.Denied {
			return true
		}
	}
	return false
}

// outcome returns the part that the request's descriptor i had in a decision.
func (c *scratch) outcome(d *ratelimit.Decision, i int) ratelimit.DescriptorStatus {
	if check := c.plan.checkOf[i]; check >= 0 && check < len(d.Descriptors) {
		return d.Descriptors[check]
	}
	return ratelimit.DescriptorStatus{}
}

func (s *status) describe(found *ratelimit.Status, now time.Time) {
	s.limited, s.name, s.unit = true, found.Limit.Name, unitOf(&found.Limit.Period)
	s.count, s.remaining = clamp(found.Terms.Size), clamp(found.Remaining)
	if found.Limit.Shape == policy.Rate {
		s.count = clamp(found.Terms.Rate)
	}
	s.reset = reply.Seconds(reply.UntilReset(found, now))
}

// clamp keeps a budget of bytes from wrapping around in the protocol's 32 bits.
func clamp(a amount.Amount) uint32 { return uint32(min(max(a.Whole(), 0), math.MaxUint32)) }

func (c *scratch) writeCode(field protowire.Number, over bool) {
	const ok, overLimit = 1, 2
	if over {
		c.out.Uint(field, overLimit)
	} else {
		c.out.Uint(field, ok)
	}
}

func (c *scratch) writeStatus(s *status) {
	w := &c.out
	whole := w.Open(fieldStatuses)
	c.writeCode(1, s.over)
	w.Uint(3, uint64(s.remaining))
	if s.limited {
		limit := w.Open(2)
		w.Uint(1, uint64(s.count))
		w.Uint(2, uint64(s.unit))
		if s.name != "" {
			w.Text(3, s.name)
		}
		if s.multiplier.set {
			multiplier := w.Open(4)
			w.Uint(1, s.multiplier.value)
			w.Close(multiplier)
		}
		w.Close(limit)
		reset := w.Open(4)
		w.Uint(1, uint64(s.reset))
		w.Close(reset)
	}
	w.Close(whole)
}

func (c *scratch) writeHeaders(field protowire.Number) {
	for name, value := range c.headers.All() {
		c.out.Pair(field, name, value)
	}
}
