package drain

import (
	"context"
	"crypto/sha256"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/internal/tally"
	"github.com/quotaweir/quotaweir/ledger/internal/core"
	"github.com/quotaweir/quotaweir/ledger/internal/db"
	"github.com/quotaweir/quotaweir/store"
)

// counter is an amount on a Window, or on the part of a Rolling counter that leaves at one time.
type counter struct {
	id      [sha256.Size]byte
	key     store.Key
	kind    store.Kind
	expires time.Time
	used    amount.Amount
}

func idOf(key store.Key, expires time.Time) [sha256.Size]byte {
	return sha256.Sum256(fmt.Appendf(nil, "%d:%d:%s", key.Shard, expires.UnixMilli(), key.Name))
}

// movesOf sums what the tallies did to each counter that still lives.
func (d *drainer) movesOf(tallies []core.Tally) []counter {
	var moves []counter
	index := map[[sha256.Size]byte]int{}
	now := d.Now()
	for _, t := range tallies {
		if t.Kind != tally.Usage || t.CounterKind == 0 || !t.Expires.After(now) {
			continue
		}
		id := idOf(t.Counter, t.Expires)
		i, seen := index[id]
		if !seen {
			i, index[id] = len(moves), len(moves)
			moves = append(moves, counter{id: id, key: t.Counter, kind: t.CounterKind, expires: t.Expires})
		}
		moves[i].used = moves[i].used.Add(t.Within).Add(t.Past)
	}
	return moves
}

// mover says what moved a counter. What events did is in their own totals too.
type mover bool

const byRequests, byEvents mover = false, true

// saveMoves adds to counters, locks them until tx ends, and returns them as they were.
func saveMoves(ctx context.Context, tx pgx.Tx, moves []counter, by mover) ([]counter, error) {
	if len(moves) == 0 {
		return nil, nil
	}
	var (
		id, name    [][]byte
		shard, kind []int32
		expires     []time.Time
		millionths  []int64
	)
	for _, m := range moves {
		id, name, shard = append(id, m.id[:]), append(name, []byte(m.key.Name)), append(shard, int32(m.key.Shard))
		kind, expires, millionths = append(kind, int32(m.kind)), append(expires, m.expires), append(millionths, int64(m.used))
	}
	return loadCounters(ctx, tx, `
		WITH m AS (
			SELECT id, shard, name, kind, expires_at, sum(millionths) * 0.000001 AS used
			FROM unnest($1::bytea[], $2::bytea[], $3::integer[], $4::integer[], $5::timestamptz[], $6::bigint[])
				AS m (id, name, shard, kind, expires_at, millionths)
			GROUP BY 1, 2, 3, 4, 5
		), saved AS (
			INSERT INTO counters AS c (id, shard, name, kind, expires_at, used, moved)
			SELECT *, CASE WHEN $7 THEN used ELSE 0 END FROM m ORDER BY id
			ON CONFLICT (id) DO UPDATE SET used = c.used + excluded.used, moved = c.moved + excluded.moved
			RETURNING id, used
		)
		SELECT id, shard, name, kind, expires_at, saved.used - m.used FROM m JOIN saved USING (id)`,
		id, name, shard, kind, expires, millionths, bool(by))
}

// loadCounters runs a query for the first six columns of the table counters.
func loadCounters(ctx context.Context, tx pgx.Tx, sql string, args ...any) ([]counter, error) {
	rows, _ := tx.Query(ctx, sql, args...)
	return pgx.CollectRows(rows, func(row pgx.CollectableRow) (c counter, err error) {
		var id, name []byte
		err = row.Scan(&id, &c.key.Shard, &name, &c.kind, &c.expires, (*db.Amount)(&c.used))
		copy(c.id[:], id)
		c.key.Name = string(name)
		return c, err
	})
}
