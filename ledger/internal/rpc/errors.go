package rpc

import (
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/quotaweir/quotaweir/ledger/internal/db"
	"github.com/quotaweir/quotaweir/ratelimit"
)

// Invalid is the error for a bad field: "field: cause".
func Invalid(field, format string, args ...any) error {
	return FieldError(codes.InvalidArgument, field, format, args...)
}

// FieldError starts its message with the field that is to blame.
func FieldError(code codes.Code, field, format string, args ...any) error {
	return status.Error(code, field+": "+fmt.Sprintf(format, args...))
}

// OrNotFound turns a query's lack of rows into NotFound, and leaves other errors.
func OrNotFound(err error, field, value string) error {
	if errors.Is(err, pgx.ErrNoRows) {
		return FieldError(codes.NotFound, field, "%.128q does not exist", value)
	}
	return err
}

// Status turns any error into one for a caller. The cause of an unexpected one goes only to the log.
func (g *Guard) Status(ctx context.Context, err error) error {
	if _, ok := status.FromError(err); ok {
		return err
	}
	switch {
	case ctx.Err() != nil:
		return status.FromContextError(ctx.Err()).Err()
	case errors.Is(err, ratelimit.ErrUnavailable):
		return status.Error(codes.Unavailable, "the store does not answer: try again")
	case db.BadText(err):
		return status.Error(codes.InvalidArgument, "text must be UTF-8 with no NUL character")
	case db.Unreachable(err):
		return status.Error(codes.Unavailable, "PostgreSQL does not answer: try again")
	}
	g.Log.ErrorContext(ctx, "a ledger route failed", "error", err)
	return status.Error(codes.Internal, "the ledger failed: the server's log has the cause")
}
