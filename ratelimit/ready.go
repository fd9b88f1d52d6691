package ratelimit

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/quotaweir/quotaweir/store"
)

// copyPause is how long the first copy may stand still before that counts as an outage of the store.
const copyPause = 5 * time.Second

var errCopying = errors.New("accounts and custom sizes are still arriving from the store")

// Ready says why the engine should get no traffic yet, or returns nil. That is while the
// store is sending its first copy of accounts and custom sizes, for good keys would be denied.
// A store that sends nothing is an outage, in which on_store_error decides, and no cause.
// One that says it is misconfigured is, and every call fails meanwhile.
func (e *Engine) Ready() error {
	if err := e.misconfigured(); err != nil {
		return err
	}
	last := e.first.lastPage.Load()
	if e.first.whole.Load() || last == nil || e.clock().Sub(*last) > copyPause {
		return nil
	}
	return errCopying
}

// firstCopy is how far the engine is with reading the store's tables for the first time.
type firstCopy struct {
	whole atomic.Bool
	// lastPage is when a page last came that had more behind it.
	lastPage atomic.Pointer[time.Time]
}

func (e *Engine) copyTables(ctx context.Context) error {
	var from store.Tables = e.store
	if !e.first.whole.Load() {
		from = watchedTables{from, e}
	}
	err := errors.Join(e.sizes.sync(ctx, from, e.log), e.accounts.Sync(ctx, from))
	if err == nil {
		e.first.whole.Store(true)
	}
	return err
}

type watchedTables struct {
	store.Tables
	engine *Engine
}

func (w watchedTables) Changes(ctx context.Context, table, cursor string) (store.Page, error) {
	page, err := w.Tables.Changes(ctx, table, cursor)
	if err == nil && page.More {
		w.engine.first.lastPage.Store(new(w.engine.clock()))
	}
	return page, err
}
