// Package publish keeps the store's accounts table equal to PostgreSQL.
//
// A change leaves a mark in the outbox, in its own transaction. One replica at
// a time takes the marks, writes what they point to as it then stands, and
// only then commits, so a crash repeats a write and never loses one.
//
// Each write carries a random stamp that PostgreSQL keeps too. If the store
// shows another, it was flushed, or went back in time, or a writer died before
// its commit; then the whole table is compared. Writes alternate between two
// stamps, so that one cannot cover up a loss that came just before it.
package publish

import (
	"context"
	"crypto/rand"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/quotaweir/quotaweir/internal/account"
	"github.com/quotaweir/quotaweir/ledger/internal/core"
	"github.com/quotaweir/quotaweir/ledger/internal/db"
	"github.com/quotaweir/quotaweir/ratelimit"
	"github.com/quotaweir/quotaweir/store"
)

const (
	job      = "publish"
	interval = 200 * time.Millisecond
	// chunk keeps each write short, because decisions wait behind it in Redis.
	chunk = 250

	stampA, stampB = "stamp:a", "stamp:b"
)

type publisher struct{ *core.Core }

// Install adds the publishing job, and sets Refresh.
func Install(c *core.Core) {
	p := publisher{c}
	c.Refresh = p.refresh
	c.Jobs = append(c.Jobs, core.Job{Name: job, Interval: interval, Vital: true, Run: func(ctx context.Context) error {
		return c.DB.Exclusive(ctx, job, func(tx pgx.Tx) error { return p.round(ctx, tx) })
	}})
}

func (p publisher) refresh(ctx context.Context) error {
	err := p.DB.System(ctx, func(tx pgx.Tx) error {
		var pending bool
		if err := tx.QueryRow(ctx, `SELECT EXISTS (SELECT FROM outbox)`).Scan(&pending); err != nil || !pending {
			return err
		}
		if err := db.Lock(ctx, tx, job); err != nil {
			return err
		}
		return p.round(ctx, tx)
	})
	if err != nil {
		return err
	}
	return unavailable(p.Engine.Sync(ctx))
}

func (p publisher) round(ctx context.Context, tx pgx.Tx) error {
	for {
		older, err := p.checkStamps(ctx, tx)
		if err != nil {
			return err
		}
		if older == "" {
			return p.reconcile(ctx, tx)
		}
		entries, marks, err := p.takeMarked(ctx, tx)
		if err != nil || marks == 0 {
			return err
		}
		if _, err := p.stamp(ctx, tx, older, entries...); err != nil || marks < chunk {
			return err
		}
	}
}

// checkStamps returns the name of the older stamp, or "" unless the store has both right.
func (p publisher) checkStamps(ctx context.Context, tx pgx.Tx) (string, error) {
	rows, _ := tx.Query(ctx, `SELECT name, value FROM stamps WHERE name IN ($1, $2) ORDER BY turn`, stampA, stampB)
	stamps, err := pgx.CollectRows(rows, pgx.RowToStructByPos[struct{ Name, Value string }])
	if err != nil || len(stamps) < 2 {
		return "", err
	}
	for _, s := range stamps {
		if value, err := p.Store.Lookup(ctx, account.Table, s.Name); err != nil || string(value) != s.Value {
			return "", unavailable(err)
		}
	}
	return stamps[0].Name, nil
}

// stamp writes entries and a new value of the named stamp, in one step.
func (p publisher) stamp(ctx context.Context, tx pgx.Tx, name string, entries ...store.Entry) (string, error) {
	value := rand.Text()
	if err := db.SetStamp(ctx, tx, name, value); err != nil {
		return "", err
	}
	return value, unavailable(p.Store.Publish(ctx, account.Table, append(entries, store.Entry{Key: name, Value: []byte(value)})...))
}

func unavailable(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%w: %w", ratelimit.ErrUnavailable, err)
}
