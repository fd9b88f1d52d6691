package ratelimit

import (
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/policy"
)

// Verdict is the answer to a request.
type Verdict uint8

// The verdicts.
const (
	Allow Verdict = iota + 1
	Delay
	Deny
)

// String returns "allow", "delay" or "deny".
func (v Verdict) String() string { return [...]string{"", "allow", "delay", "deny"}[v] }

// Reason is a stable code for why a request was not simply allowed.
type Reason string

// The reasons.
const (
	OverLimit        Reason = "over_limit"
	TooLarge         Reason = "too_large"
	DelayTooLong     Reason = "delay_too_long"
	InvalidRequest   Reason = "invalid_request"
	Unauthenticated  Reason = "unauthenticated"
	Forbidden        Reason = "forbidden"
	StoreUnavailable Reason = "store_unavailable"
	// Overloaded is a request that this process had no room for. on_store_error has no say in it.
	Overloaded Reason = "overloaded"
)

// Decision answers a [Request].
type Decision struct {
	Verdict Verdict
	Action  policy.Action
	Reason  Reason
	// LimitName is the limit that decided, if one did.
	LimitName string
	// Detail names the cause of a denial that no counter made. It holds no
	// secret and no private value.
	Detail string

	Delay time.Duration
	// RetryAfter is the time until every denying limit could pass this request;
	// 0 if no wait would help.
	RetryAfter     time.Duration
	FallbackModel  string
	MaxConcurrency int64
	// Warnings names the limits that are at or past a warning level.
	Warnings []string

	// Limits has each limit that applied, after this request's charge.
	Limits Statuses
	// Reservation is set when one was asked for or slots were taken.
	Reservation string
	// Unconfirmed is the reservation that a degraded check may have made, though
	// the store's reply was lost. Settle it; [ErrUnknownReservation] says that nothing was charged.
	Unconfirmed string
	// Degraded says that the store did not answer, and on_store_error decided.
	Degraded bool
	// Bypassed says that the request is not metered: it matched bypass, or the domain is disabled.
	Bypassed bool

	// Domain is the policy that decided, and Time the engine's clock then.
	Domain *policy.Domain
	Time   time.Time
	// Attributes are those of the first descriptor, as the limits saw them. Pass
	// them through [Engine.Redact] before they reach a log or a trace.
	Attributes policy.Attributes
	// Descriptors has an entry for each of [Request.Descriptors].
	Descriptors []DescriptorStatus
	// Explanation has an entry for each limit of the domain, if it was asked for.
	Explanation []Explanation
}

// Status is where one counter stands against its limit.
type Status struct {
	Limit *policy.Limit
	// Terms are the limit's numbers for this request.
	Terms *policy.Terms
	// Amount is what the request costs on the limit's meter.
	Amount amount.Amount
	// Used is the counter's total. Remaining and Overage are its distance below
	// and above Terms.Size. A bucket of whole size has Remaining rounded down.
	Used, Remaining, Overage amount.Amount
	// WindowStart is zero for a bucket or slots. ResetAt is when the window ends,
	// the bucket is full again, or the oldest rolling usage or lease leaves.
	WindowStart, ResetAt time.Time

	// Band is the band that the request fell in, as [policy.Terms.Band] numbers them.
	Band int
	// Action is what this limit did, or in shadow would have done.
	Action policy.Action
	// Denied says that this limit denied the request, or in shadow would have.
	Denied bool
	// Custom says that an administrator set the size for this key.
	Custom bool
	// Own says that the limit is the tenant's own, and not in the policy.
	Own bool

	deciding bool // of the limits that denied, the one that the decision names
}

// Statuses lists limits in policy order.
type Statuses []Status

// Headline returns the limit that best describes a decision: the one that
// denied, else the quota (else any limit) with the smallest share left. Limits
// in shadow are passed over. It returns nil if there is none.
func (s Statuses) Headline() *Status {
	var best *Status
	for i := range s {
		if c := &s[i]; !c.Limit.Shadow && (best == nil || c.outranks(best)) {
			best = c
		}
	}
	return best
}

func (s *Status) outranks(other *Status) bool {
	switch {
	case s.deciding != other.deciding:
		return s.deciding
	case s.isQuota() != other.isQuota():
		return s.isQuota()
	}
	return s.shareLeft() < other.shareLeft()
}

func (s *Status) isQuota() bool {
	return s.Limit.Shape == policy.Quota || s.Limit.Shape == policy.Rolling
}

func (s *Status) shareLeft() float64 { return float64(s.Remaining) / float64(max(s.Terms.Size, 1)) }

// DescriptorStatus is one descriptor's part in a decision.
type DescriptorStatus struct {
	// Status is the descriptor's headline limit, or nil if it reached no counter.
	// In a descriptor tree it may be in shadow.
	Status *Status
	// Unlimited says that the descriptor matched an unlimited rule of a descriptor tree.
	Unlimited bool
}

// Explanation says how one limit met a request.
type Explanation struct {
	Limit *policy.Limit
	// Why is empty if the limit applied, and otherwise says why not.
	Why string
	// Key has the values that picked the counter, redacted.
	Key policy.Attributes
}

// Receipt answers a [Report].
type Receipt struct {
	// Limits has each limit that the report reached, after its charge.
	Limits Statuses
	// Skipped has the causes for which a Partial report left limits out.
	Skipped []string
	// Degraded says that the report was counted in this process, to reach the store later.
	Degraded bool
}
