package rpc

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"
	"google.golang.org/grpc/codes"

	"github.com/quotaweir/quotaweir/ledger/internal/db"
)

const (
	// OwnAllowance is how many credentials of each kind a tenant's own token may make.
	OwnAllowance = 1000
	// endedWithin is how long one that has ended still counts, apart from the others, so that to make and end them in a loop stops too.
	endedWithin = 30 * 24 * time.Hour
)

// Credentials is a table of one kind.
type Credentials struct {
	// Table has the columns tenant, id and created_at. Ended is true for a row that no longer works at the time $2.
	Table, Ended string
	// Name is the kind in the plural, and End what to do to one to make room.
	Name, End string
}

// Room refuses a tenant's own token one more than most. The operator's has no such bound.
// id names the one that is made or enabled, and does not count.
func (k Credentials) Room(ctx context.Context, tx pgx.Tx, c Caller, id string, most int, now time.Time) error {
	if c.Operator {
		return nil
	}
	if err := db.LockTenant(ctx, tx, c.Tenant); err != nil {
		return err
	}
	var live, ended int
	err := tx.QueryRow(ctx, `SELECT count(*) FILTER (WHERE NOT (`+k.Ended+`)),
		count(*) FILTER (WHERE (`+k.Ended+`) AND created_at > $2::timestamptz - $3::interval)
		FROM `+k.Table+` WHERE tenant = $1 AND id <> $4`, c.Tenant, now, endedWithin, id).Scan(&live, &ended)
	switch {
	case err != nil:
		return err
	case live >= most:
		return FieldError(codes.FailedPrecondition, "tenant",
			"its own token may make at most %d %s: %s one, or ask the operator", most, k.Name, k.End)
	case ended >= most:
		return FieldError(codes.FailedPrecondition, "tenant",
			"it has made and ended %d %s within 30 days: wait, or ask the operator", ended, k.Name)
	}
	return nil
}
