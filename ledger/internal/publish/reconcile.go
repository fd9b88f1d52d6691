package publish

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/quotaweir/quotaweir/internal/account"
	"github.com/quotaweir/quotaweir/store"
)

// reconcile compares the whole table with PostgreSQL, and writes what differs.
func (p publisher) reconcile(ctx context.Context, tx pgx.Tx) error {
	first, err := p.stamp(ctx, tx, stampA)
	if err != nil {
		return err
	}
	if _, err := tx.Exec(ctx, `DELETE FROM outbox`); err != nil {
		return err
	}
	held, err := p.held(ctx, tx)
	if err != nil {
		return err
	}
	written, err := p.writeDiffering(ctx, tx, held)
	if err != nil {
		return err
	}
	// A store that went back in time may hold keys that were since withdrawn.
	var strays []store.Entry
	for key := range held {
		if strings.HasPrefix(key, account.TenantPrefix) || strings.HasPrefix(key, account.KeyPrefix) {
			strays = append(strays, store.Entry{Key: key})
		}
	}
	if err := p.write(ctx, tx, strays); err != nil {
		return err
	}
	if value, err := p.Store.Lookup(ctx, account.Table, stampA); err != nil {
		return unavailable(err)
	} else if string(value) != first {
		return unavailable(errors.New("it lost data while the accounts were being published"))
	}
	if _, err := p.stamp(ctx, tx, stampB, store.Entry{Key: account.CompleteKey, Value: []byte("1")}); err != nil {
		return err
	}
	p.Log.Info("compared the store's accounts with the ledger's", "written", written, "withdrawn", len(strays))
	return nil
}

// held returns the table as the store has it.
func (p publisher) held(ctx context.Context, tx pgx.Tx) (map[string][]byte, error) {
	held := map[string][]byte{}
	for page := (store.Page{More: true}); page.More; {
		var err error
		if page, err = p.Store.Changes(ctx, account.Table, page.Cursor); err != nil {
			return nil, unavailable(err)
		}
		if page.Restart {
			clear(held)
		}
		for _, e := range page.Entries {
			if held[e.Key] = e.Value; len(e.Value) == 0 {
				delete(held, e.Key)
			}
		}
		// A transaction that stays idle for long loses its lock.
		if _, err := tx.Exec(ctx, `SELECT`); err != nil {
			return nil, err
		}
	}
	return held, nil
}

// writeDiffering writes each account that held lacks or has otherwise, and leaves in held what is no account.
func (p publisher) writeDiffering(ctx context.Context, tx pgx.Tx, held map[string][]byte) (written int, err error) {
	for after := ""; ; {
		rows, _ := tx.Query(ctx, `SELECT id FROM tenants WHERE id > $1 ORDER BY id LIMIT $2`, after, chunk)
		ids, err := pgx.CollectRows(rows, pgx.RowTo[string])
		if err != nil || len(ids) == 0 {
			return written, err
		}
		entries, err := p.entries(ctx, tx, ids, "k.tenant = ANY($2)", ids)
		if err != nil {
			return written, err
		}
		entries = slices.DeleteFunc(entries, func(e store.Entry) bool {
			defer delete(held, e.Key)
			return bytes.Equal(held[e.Key], e.Value)
		})
		if err := p.write(ctx, tx, entries); err != nil {
			return written, err
		}
		written, after = written+len(entries), ids[len(ids)-1]
	}
}

func (p publisher) write(ctx context.Context, tx pgx.Tx, entries []store.Entry) error {
	for some := range slices.Chunk(entries, chunk) {
		if _, err := p.stamp(ctx, tx, stampB, some...); err != nil {
			return err
		}
	}
	return nil
}
