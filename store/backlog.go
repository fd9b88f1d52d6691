package store

import (
	"context"

	"github.com/quotaweir/quotaweir/amount"
)

// Backlog holds tallied usage until a reader has made it durable elsewhere.
// It grows with the number of row names, not with traffic.
type Backlog interface {
	// Note adds to rows directly, for what moved no counter.
	Note(ctx context.Context, rows ...Row) error

	// Drain seals the rows noted so far, and returns every sealed batch. A batch
	// comes back unchanged, under the same ID, until it is acknowledged; rows
	// noted meanwhile may wait behind it.
	Drain(ctx context.Context) ([]Batch, error)

	// Ack drops a batch. It is safe to repeat.
	Ack(ctx context.Context, id string) error
}

// Row is the sum of what was noted under one name. Refunds can make it negative.
type Row struct {
	Name         string
	Within, Past amount.Amount
}

// Batch is a sealed part of the backlog. No two ever have the same ID, even
// after the store has lost its data.
type Batch struct {
	ID   string
	Rows []Row
}
