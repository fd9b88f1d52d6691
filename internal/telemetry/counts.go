package telemetry

import (
	"slices"
	"sync"
	"time"

	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/ratelimit"
)

// ownLimits labels every limit that tenants have of their own: their names are
// not in the policy, and there is no bound on them.
const ownLimits = "(tenant)"

const (
	reportCounted = iota
	reportDegraded
	reportRefused
	reportFailed
)

var (
	reportResults = [...]string{"counted", "degraded", "refused", "failed"}

	reasons = [...]ratelimit.Reason{
		ratelimit.OverLimit, ratelimit.TooLarge, ratelimit.DelayTooLong, ratelimit.InvalidRequest,
		ratelimit.Unauthenticated, ratelimit.Forbidden, ratelimit.StoreUnavailable, ratelimit.Overloaded,
	}
)

type apiCounts struct {
	latency             histogram
	unclaimed, rejected count
	reports             [len(reportResults)]count
}

// domainCounts are found by name, so they run on across reloads.
type domainCounts struct {
	decisions          [apiCount][ratelimit.Deny + 1]count
	denials            [len(reasons)]count
	degraded, bypassed count
	delays             histogram
	enforced, shadow   table[limitCounts]
}

type limitCounts struct{ checks, warnings, soft, hard count }

func (c *domainCounts) add(api API, d *ratelimit.Decision) {
	c.decisions[api][d.Verdict].Add(1)
	switch d.Verdict {
	case ratelimit.Allow:
	case ratelimit.Delay:
		c.delays.add(&delayBounds, d.Delay)
	case ratelimit.Deny:
		if i := slices.Index(reasons[:], d.Reason); i >= 0 {
			c.denials[i].Add(1)
		}
	}
	if d.Degraded {
		c.degraded.Add(1)
	}
	if d.Bypassed {
		c.bypassed.Add(1)
	}
	for i := range d.Limits {
		s := &d.Limits[i]
		name := s.Limit.Name
		if s.Own {
			name = ownLimits
		}
		c.limit(name, s.Limit).add(s)
	}
}

func (c *domainCounts) limit(label string, l *policy.Limit) *limitCounts {
	if l.Shadow {
		return c.shadow.get(label)
	}
	return c.enforced.get(label)
}

func (c *limitCounts) add(s *ratelimit.Status) {
	c.checks.Add(1)
	switch {
	case s.Denied || s.Band > 0:
		c.hard.Add(1)
	case s.Band == 0:
		c.soft.Add(1)
	case len(s.Terms.Warn) > 0 && s.Used >= s.Terms.Warn[0]:
		c.warnings.Add(1)
	}
}

// table holds a T for each name, made at first use. Finding one takes no lock.
type table[T any] struct{ m sync.Map }

func (t *table[T]) get(name string) *T {
	v, ok := t.m.Load(name)
	if !ok {
		v = t.create(name)
	}
	found, _ := v.(*T)
	return found
}

// create is apart from get so that only this rare path moves name to the heap.
func (t *table[T]) create(name string) any {
	v, _ := t.m.LoadOrStore(name, new(T))
	return v
}

func (t *table[T]) all(yield func(string, *T) bool) {
	t.m.Range(func(k, v any) bool {
		name, _ := k.(string)
		found, _ := v.(*T)
		return yield(name, found)
	})
}

// bounds are a histogram's upper bounds, each inclusive.
type bounds [13]time.Duration

const (
	us = time.Microsecond
	ms = time.Millisecond
)

var (
	// 20 ms is how long Envoy's rate limit filter waits by default.
	latencyBounds = bounds{25 * us, 100 * us, 250 * us, 500 * us, ms, 2500 * us, 5 * ms, 10 * ms, 20 * ms, 50 * ms, 100 * ms, 250 * ms, time.Second}
	delayBounds   = bounds{
		10 * ms, 50 * ms, 100 * ms, 250 * ms, 500 * ms, time.Second, 2500 * ms,
		5 * time.Second, 10 * time.Second, 20 * time.Second, 30 * time.Second, time.Minute, 5 * time.Minute,
	}
)

type histogram struct {
	buckets [len(bounds{}) + 1]count
	// Nanoseconds would overflow: 5,000 waiting callers add up to 584 years in six weeks.
	microseconds count
}

func (h *histogram) add(b *bounds, d time.Duration) {
	i := 0
	for i < len(b) && d > b[i] {
		i++
	}
	h.buckets[i].Add(1)
	h.microseconds.Add(uint64((max(d, 0) + us/2) / us))
}
