package db

import (
	"context"

	"github.com/jackc/pgx/v5"
)

// AsSystem lets the statements that queue adds to a batch of a tenant's transaction reach every
// row. It is for what tenants share, such as the total of a quota that is keyed by org.
func AsSystem(batch *pgx.Batch, queue func()) {
	const set = `SELECT set_config('quotaweir.system', $1, true)`
	batch.Queue(set, "on")
	queue()
	batch.Queue(set, "off") // after a failure, the transaction ends
}

// UseIndexes keeps tx from scanning tables. A plan that was made while a table was small would be kept as it grows.
func UseIndexes(ctx context.Context, tx pgx.Tx) error {
	_, err := tx.Exec(ctx, `SET LOCAL enable_seqscan = off`)
	return err
}
