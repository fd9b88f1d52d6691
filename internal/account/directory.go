package account

import (
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"strings"
	"sync"

	"github.com/quotaweir/quotaweir/store"
)

// Directory is one process's whole copy of the accounts table. No request
// reads the store for an account, so unknown keys cost it nothing, and an
// outage neither admits nor turns away anyone new.
type Directory struct {
	log *slog.Logger

	syncing sync.Mutex
	cursor  string
	// fresh is the table since it last started anew, until it is complete. It replaces live then.
	fresh *accounts

	mu     sync.RWMutex
	live   *accounts
	loaded bool
}

type accounts struct {
	tenants  map[string]*Profile
	keys     map[Hash]*Key
	complete bool
}

func newAccounts() *accounts {
	return &accounts{tenants: map[string]*Profile{}, keys: map[Hash]*Key{}}
}

// NewDirectory returns a directory that is empty until [Directory.Sync].
func NewDirectory(log *slog.Logger) *Directory { return &Directory{log: log, live: newAccounts()} }

// Tenant returns nil for a tenant that is not published.
func (d *Directory) Tenant(id string) *Profile {
	if id == "" {
		return nil
	}
	d.mu.RLock()
	defer d.mu.RUnlock()
	return d.live.tenants[id]
}

// Key returns nil for a key that is not published. loaded says that the table has been read at least once.
func (d *Directory) Key(hash Hash) (key *Key, loaded bool) {
	d.mu.RLock()
	defer d.mu.RUnlock()
	return d.live.keys[hash], d.loaded
}

// Sync reads what has changed.
func (d *Directory) Sync(ctx context.Context, from store.Tables) error {
	d.syncing.Lock()
	defer d.syncing.Unlock()
	for more := true; more; {
		page, err := from.Changes(ctx, Table, d.cursor)
		if err != nil {
			return err
		}
		if page.Restart {
			d.fresh = newAccounts()
		}
		for _, entry := range page.Entries {
			if entry.Key != CompleteKey {
				d.apply(entry)
			} else if d.fresh != nil {
				d.fresh.complete = len(entry.Value) > 0
			}
		}
		d.cursor, more = page.Cursor, page.More
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	// Entries that changed since the mark come after it, so the copy is whole only at the table's end.
	if d.fresh != nil && d.fresh.complete {
		d.live, d.fresh = d.fresh, nil
	}
	d.loaded = true
	return nil
}

// apply withdraws an entry that it cannot read, so that an old key never outlives its change.
func (d *Directory) apply(entry store.Entry) {
	var (
		change func(*accounts)
		err    error
	)
	if id, ok := strings.CutPrefix(entry.Key, TenantPrefix); ok {
		var profile *Profile
		if len(entry.Value) > 0 {
			profile, err = newProfile(entry.Value, d.log)
		}
		change = func(a *accounts) { put(a.tenants, id, profile) }
	} else if hash, ok := ParseKeyEntryName(entry.Key); ok {
		var key *Key
		if len(entry.Value) > 0 {
			key, err = decode[Key](entry.Value)
		}
		change = func(a *accounts) { put(a.keys, hash, key) }
	} else {
		return // the ledger's own bookkeeping, or a later release's
	}
	if err != nil {
		d.log.Error("an account in the store is unreadable", "entry", entry.Key, "error", err)
	}
	if d.fresh != nil {
		change(d.fresh)
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	change(d.live)
}

func put[K comparable, V any](m map[K]*V, key K, value *V) {
	if value == nil {
		delete(m, key)
	} else {
		m[key] = value
	}
}

func decode[T any](data []byte) (*T, error) {
	v := new(T)
	if err := json.Unmarshal(data, v); err != nil {
		return nil, fmt.Errorf("decode: %w", err)
	}
	return v, nil
}
