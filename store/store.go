// Package store defines atomic counters: charge several, all or none.
//
// A store knows counters, amounts and ceilings, and nothing of policies. The
// backends are store/memory and store/redis; both pass store/storetest.
package store

import (
	"context"
	"errors"
	"iter"
	"time"
)

// Store holds the counters that engines share, and is all that they share. It is
// safe for concurrent use.
//
// Racing ops never pass a ceiling between them, and a refused [Op] moves no counter
// but by its [Regardless] charges. Within one shard it is a single atomic step.
// In return a store knows nothing of policies, so a request that must change in
// order to fit takes a second op. It is only as durable as its backend: counters
// enforce, and the ledger bills.
//
// A refusal is a [Result]; an error means that the store gave no answer.
// Nothing was changed then, unless the error wraps [ErrUncertain].
type Store interface {
	// Apply runs op. If ctx has ended before op is sent, it charges nothing.
	// The store keeps no reference to op once Apply has returned.
	Apply(ctx context.Context, op *Op) (Result, error)

	// Get returns the value that an [Op.Put] left at key, also for a while
	// after it was taken, or nil.
	Get(ctx context.Context, key Key) ([]byte, error)

	// Delete forgets counters.
	Delete(ctx context.Context, keys ...Key) error

	// Scan yields the live counters whose names start with like.Key.Name, in
	// no order and each once. They must be of like's Kind; buckets are read at
	// like's Rate and Per. It works in small steps, so decisions go on meanwhile.
	Scan(ctx context.Context, like Charge, now time.Time) iter.Seq2[Counter, error]

	Tables
	Backlog
}

var (
	// ErrUncertain marks a failure after which the change may or may not have
	// been made. Only an op with Once or Take is safe to send again.
	ErrUncertain = errors.New("the store may have made the change")
	// ErrFull means that the store has no room for another counter or record.
	ErrFull = errors.New("the store is full")
	// ErrMisconfigured means that a setting keeps the store from ever working. It is no outage.
	ErrMisconfigured = errors.New("the store is misconfigured")
	// ErrOverloaded means that this process had no room for the op, though the store is well.
	ErrOverloaded = errors.New("overloaded")
)

// Shards is the number of groups that keys fall into.
const Shards = 1024

// Key names a counter or a record. Every backend is atomic over the keys of
// one shard. Name may hold any bytes.
type Key struct {
	Shard uint16
	Name  string
}

// ShardOf spreads values evenly over the shards. It is part of the stored
// format: FNV-1a, folded.
func ShardOf(value string) uint16 {
	h := uint32(2166136261)
	for i := range len(value) {
		h = (h ^ uint32(value[i])) * 16777619
	}
	return uint16((h ^ h>>16) % Shards)
}

// Counter is one counter that [Store.Scan] found.
type Counter struct {
	Key       Key
	Level     Level
	FirstSeen time.Time // when the counter was created, to the second
}
