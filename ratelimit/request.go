package ratelimit

import (
	"errors"
	"fmt"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/store"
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
//
// One that needs more room for a request whose model has changed may also have the
// method HoldFallback() bool. That is then asked too, at most once.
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
	// Of the report's own, only served_model, service_tier and speed count.
	Reservation string
	// Job names work that outlasts its request. With Reservation, the amounts stay open under this name
	// for 24 hours. Without, the report settles them, once; if there are none it does nothing.
	Job string
	// Steps are parts of Usage that are each priced by themselves.
	Steps []policy.Step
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
	// ErrOverloaded is work that this process has no room for. Nothing was charged.
	ErrOverloaded = store.ErrOverloaded
)

func invalidf(format string, args ...any) error {
	return fmt.Errorf("%w: %w", ErrInvalid, fmt.Errorf(format, args...))
}

func unavailable(err error) error { return fmt.Errorf("%w: %w", ErrUnavailable, err) }

// asError turns a refusal or an invalid request into the error of a method that has no decision to give.
func asError(err error) error {
	r, refused := errors.AsType[*refusal](err)
	switch {
	case !refused:
		return invalidf("%w", err)
	case r.reason == StoreUnavailable:
		return unavailable(err)
	}
	return fmt.Errorf("%w: %w", ErrUnauthenticated, err)
}
