package db

import (
	"context"

	"github.com/jackc/pgx/v5"
)

// AsSystem lets a tenant's transaction reach every row while fn runs. It is for
// what tenants share, such as the total of a quota that is keyed by org.
func AsSystem(ctx context.Context, tx pgx.Tx, fn func() error) error {
	const set = `SELECT set_config('quotaweir.system', $1, true)`
	if _, err := tx.Exec(ctx, set, "on"); err != nil {
		return err
	}
	if err := fn(); err != nil {
		return err // and the transaction ends
	}
	_, err := tx.Exec(ctx, set, "off")
	return err
}

// UseIndexes keeps tx from scanning tables. A plan that was made while a table was small would be kept as it grows.
func UseIndexes(ctx context.Context, tx pgx.Tx) error {
	_, err := tx.Exec(ctx, `SET LOCAL enable_seqscan = off`)
	return err
}
