package store

import "context"

// Tables are small shared maps that every replica copies whole, so that no
// decision waits to read one. Their entries do not expire.
type Tables interface {
	// Publish writes entries to a table in one atomic step. It is safe to repeat.
	Publish(ctx context.Context, table string, entries ...Entry) error

	// Changes returns the next page of entries that changed after the cursor,
	// oldest change first. Start with the empty cursor.
	Changes(ctx context.Context, table, cursor string) (Page, error)

	// Lookup returns one entry's value, or nil.
	Lookup(ctx context.Context, table, key string) ([]byte, error)
}

// Entry is one key of a table. An empty Value removes the key.
type Entry struct {
	Key   string
	Value []byte
}

// Page is a run of changes to a table.
type Page struct {
	Entries []Entry
	Cursor  string
	// More says that another page is ready.
	More bool
	// Restart says that the cursor was empty or is from a history that the
	// store no longer has: discard the copy, for this page starts it anew.
	Restart bool
}
