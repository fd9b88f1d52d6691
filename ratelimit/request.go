package ratelimit

import (
	"errors"
	"fmt"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/policy"
)

// Usage maps meters to amounts. The default meter's key is "cost".
type Usage = map[string]amount.Amount

// Request asks whether work may go ahead.
type Request struct {
	// Domain may be empty when the policy has only one.
	Domain     string
	Attributes policy.Attributes
	Usage      Usage
	// Descriptors, if there are any, stand in for Attributes and Usage. Each is
	// matched by itself, and the request is still all or none.
	Descriptors []Descriptor

	// DryRun decides and charges nothing.
	DryRun bool
	// Explain fills [Decision.Explanation].
	Explain bool
	// Reserve makes Usage an estimate that a [Report] will correct.
	Reserve bool
	// Least, if set, is the part of Usage that is certain. A request that Usage
	// would block is judged by Least instead, and still charged Usage.
	Least Usage
	// IdempotencyKey makes a repeat with the same domain and attributes get the
	// first answer and charge nothing.
	IdempotencyKey string

	// Identified says that the caller has authenticated the tenant by other
	// means, so the policy's required access key may be absent.
	Identified bool
	// NoReport says that no report will follow, so no slot may be taken.
	NoReport bool
	// HeadlineOnly lets a denial leave out limits that had no part in it.
	HeadlineOnly bool
	// Deadline, if set, is when a delay must be over. A longer one is denied.
	Deadline time.Time
	// MaxDelay, if above 0, is the longest delay that the caller can wait out.
	MaxDelay time.Duration
	// Holder, if set, is asked before a delayed request is charged.
	Holder Holder
}

// Holder is a caller that waits out delays itself and has room for only so many.
type Holder interface {
	// Hold takes a place for a request that the named counter delays, and reports
	// whether there was one. It is called at most once for a request. The
	// caller frees the place whatever the decision is.
	Hold(counter string) bool
}

// Descriptor is one set of attributes of a request or report that has several.
type Descriptor struct {
	Attributes policy.Attributes
	Usage      Usage
	// Override is a limit that the caller brings, keyed by all the attributes.
	// It replaces a descriptor tree's rule, and adds to any other policy's limits.
	Override *policy.Limit
	// Regardless charges a descriptor tree's rule even if the request is denied.
	Regardless bool
}

// Report tells of work that has happened. It counts past any limit.
type Report struct {
	Domain     string
	Attributes policy.Attributes
	// Usage has no defaults: only these meters move, and those derived from them.
	Usage Usage
	// Descriptors, if there are any, stand in for Attributes and Usage. Those
	// with equal attributes are priced as one.
	Descriptors []Descriptor

	// Reservation settles an earlier check, whose domain and attributes then apply.
	Reservation string
	// Refund gives the amounts back. No counter goes below zero.
	Refund bool
	// At is when the work happened, if not now.
	At time.Time
	// Partial counts what it can when a limit cannot be priced or keyed, in place
	// of failing whole. It is for reports that nobody would send again.
	Partial bool

	IdempotencyKey string
	// KeepKey is how long IdempotencyKey is remembered, if more than 10 minutes.
	KeepKey time.Duration
}

// Errors that the engine's methods wrap. A denial is a [Decision], not an error.
var (
	// ErrInvalid is a call that is malformed or past a bound.
	ErrInvalid = errors.New("invalid request")
	// ErrUnknownDomain is a domain that the policy does not have.
	ErrUnknownDomain = errors.New("unknown domain")
	// ErrUnknownLimit is a limit that the domain does not have.
	ErrUnknownLimit = errors.New("unknown limit")
	// ErrUnknownReservation is a reservation that is forged, expired or long settled.
	ErrUnknownReservation = errors.New("unknown, expired or already settled reservation")
	// ErrUnauthenticated is a report or status call whose token or access key is refused.
	ErrUnauthenticated = errors.New("unauthenticated")
	// ErrUnavailable is a store that gave no answer. It also wraps the store's
	// error: see store.ErrUncertain before sending a report again.
	ErrUnavailable = errors.New("store unavailable")
)

const (
	maxItems    = 256
	maxValueLen = 64 << 10
)

func invalidf(format string, args ...any) error {
	return fmt.Errorf("%w: %w", ErrInvalid, fmt.Errorf(format, args...))
}

func unavailable(err error) error { return fmt.Errorf("%w: %w", ErrUnavailable, err) }

// checkBounds refuses what is too large to handle, before any work is done on it.
func checkBounds(descriptors []Descriptor, idempotencyKey string) error {
	if len(descriptors) > maxItems {
		return invalidf("%d descriptors: at most %d are allowed", len(descriptors), maxItems)
	}
	if len(idempotencyKey) > maxValueLen {
		return invalidf("the idempotency key has %d bytes: at most 64 KiB are allowed", len(idempotencyKey))
	}
	for i := range descriptors {
		d := &descriptors[i]
		if len(d.Attributes) > maxItems {
			return invalidf("%d attributes: at most %d are allowed", len(d.Attributes), maxItems)
		}
		for _, a := range d.Attributes {
			if n := max(len(a.Name), len(a.Value)); n > maxValueLen {
				return invalidf("attribute %.64q has %d bytes: at most 64 KiB are allowed", a.Name, n)
			}
		}
		if err := checkUsage(d.Usage); err != nil {
			return err
		}
	}
	return nil
}

func checkUsage(usage Usage) error {
	if len(usage) == 0 {
		return nil
	}
	if len(usage) > maxItems {
		return invalidf("%d meters in usage: at most %d are allowed", len(usage), maxItems)
	}
	for meter, a := range usage {
		if meter == "" {
			return invalidf("a meter in usage has no name")
		}
		if len(meter) > maxValueLen {
			return invalidf("the name of meter %.64q has %d bytes: at most 64 KiB are allowed", meter, len(meter))
		}
		if a < 0 || a > amount.Max {
			return invalidf("the amount of %.64q is %v: it must be from 0 to %v", meter, a, amount.Max)
		}
	}
	return nil
}
