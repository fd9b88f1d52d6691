package db

import (
	"errors"
	"io"
	"net"

	"github.com/jackc/pgx/v5/pgconn"
)

// Duplicate reports whether err is the violation of a unique constraint.
func Duplicate(err error) bool { return code(err) == "23505" }

// BadText reports whether PostgreSQL refused text for a NUL or for not being UTF-8.
func BadText(err error) bool { return code(err) == "22021" || code(err) == "22P05" }

// Unreachable reports whether err is an outage, which waiting may cure, and not a refusal.
func Unreachable(err error) bool {
	if c := code(err); c != "" {
		// Connection exceptions, exhausted resources, a server that starts or stops, and a standby.
		return c[:2] == "08" || c[:2] == "53" || c[:2] == "57" || readOnly(err)
	}
	_, connecting := errors.AsType[*pgconn.ConnectError](err)
	_, network := errors.AsType[net.Error](err)
	cutOff := errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, io.EOF) || errors.Is(err, pgconn.ErrConnClosed)
	return connecting || network || cutOff || pgconn.SafeToRetry(err)
}

func readOnly(err error) bool { return code(err) == "25006" }

func code(err error) string {
	if refusal, ok := errors.AsType[*pgconn.PgError](err); ok && len(refusal.Code) == 5 {
		return refusal.Code
	}
	return ""
}
