// Package rpcerr gives the engine's errors their gRPC status.
package rpcerr

import (
	"context"
	"errors"
	"strings"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/ratelimit"
	"github.com/quotaweir/quotaweir/store"
)

// From returns err as a gRPC status error, or nil for nil.
func From(err error) error {
	if _, ok := status.FromError(err); ok {
		return err
	}
	return status.Error(code(err), strings.ToValidUTF8(err.Error(), "\uFFFD"))
}

// Wrap is [From] for an error that is still to be asked what it is.
func Wrap(err error) error { return wrapped{err} }

type wrapped struct{ error }

func (w wrapped) Unwrap() error { return w.error }

func (w wrapped) GRPCStatus() *status.Status { return status.Convert(From(w.error)) }

// Invalid returns an INVALID_ARGUMENT status error.
func Invalid(format string, args ...any) error {
	return status.Errorf(codes.InvalidArgument, format, args...)
}

func code(err error) codes.Code {
	_, unpriced := errors.AsType[*policy.Invalid](err)
	switch {
	case errors.Is(err, ratelimit.ErrInvalid), unpriced:
		return codes.InvalidArgument
	case errors.Is(err, ratelimit.ErrUnknownDomain), errors.Is(err, ratelimit.ErrUnknownLimit), errors.Is(err, ratelimit.ErrUnknownReservation):
		return codes.NotFound
	case errors.Is(err, ratelimit.ErrUnauthenticated):
		return codes.Unauthenticated
	case errors.Is(err, store.ErrUncertain):
		// Clients and meshes resend on UNAVAILABLE, which could count this twice.
		return codes.Unknown
	case errors.Is(err, store.ErrMisconfigured):
		// It is no outage, and so nothing to fail open on.
		return codes.Internal
	case errors.Is(err, ratelimit.ErrUnavailable):
		return codes.Unavailable
	case errors.Is(err, ratelimit.ErrOverloaded):
		// Clients may fail open on UNAVAILABLE.
		return codes.ResourceExhausted
	case errors.Is(err, context.DeadlineExceeded):
		return codes.DeadlineExceeded
	case errors.Is(err, context.Canceled):
		return codes.Canceled
	}
	return codes.Internal
}
