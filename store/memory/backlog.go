package memory

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/quotaweir/quotaweir/store"
	"github.com/quotaweir/quotaweir/store/internal/counter"
)

// backlog has the open rows, and at most one sealed batch.
type backlog struct {
	mu     sync.Mutex
	index  map[string]int
	rows   []store.Row
	sealed store.Batch
}

// admit refuses n names if the new ones among them would pass the limit.
func (b *backlog) admit(limit int64, n int, name func(int) string) error {
	size := int64(len(b.rows))
	if size+int64(n) <= limit {
		return nil
	}
	for i := range n {
		if _, known := b.index[name(i)]; !known && name(i) != "" {
			size++
		}
	}
	if size > limit {
		return fmt.Errorf("%w: %d rows of its backlog wait to be drained", store.ErrFull, len(b.rows))
	}
	return nil
}

func (b *backlog) add(row store.Row) {
	if row.Within == 0 && row.Past == 0 {
		return
	}
	if i, ok := b.index[row.Name]; ok {
		sum := &b.rows[i]
		sum.Within, sum.Past = sum.Within.Add(row.Within), sum.Past.Add(row.Past)
		return
	}
	if b.index == nil {
		b.index = make(map[string]int)
	}
	row.Name = strings.Clone(row.Name)
	b.index[row.Name] = len(b.rows)
	b.rows = append(b.rows, row)
}

// Note implements [store.Backlog].
func (s *Store) Note(ctx context.Context, rows ...store.Row) error {
	if err := cmp.Or(ctx.Err(), counter.CheckRows(rows)); err != nil {
		return err
	}
	b := &s.backlog
	b.mu.Lock()
	defer b.mu.Unlock()
	if err := b.admit(s.limit, len(rows), func(i int) string { return rows[i].Name }); err != nil {
		return err
	}
	for _, row := range rows {
		b.add(row)
	}
	return nil
}

// Drain implements [store.Backlog].
func (s *Store) Drain(ctx context.Context) ([]store.Batch, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	b := &s.backlog
	b.mu.Lock()
	if b.sealed.ID == "" && len(b.rows) > 0 {
		b.sealed = store.Batch{ID: rand.Text(), Rows: b.rows}
		b.index, b.rows = nil, nil
	}
	sealed := b.sealed
	b.mu.Unlock()
	if sealed.ID == "" {
		return nil, nil
	}
	return []store.Batch{{ID: sealed.ID, Rows: slices.Clone(sealed.Rows)}}, nil
}

// Ack implements [store.Backlog].
func (s *Store) Ack(ctx context.Context, id string) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	b := &s.backlog
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.sealed.ID == id {
		b.sealed = store.Batch{}
	}
	return nil
}
