package memory

import (
	"bytes"
	"context"
	"crypto/rand"
	"fmt"
	"slices"
	"sort"
	"sync"

	"github.com/quotaweir/quotaweir/store"
)

const (
	pageSize = 256
	// slack is how many replaced and removed entries a log holds, beyond one for each live entry.
	slack = 4096
)

type tables struct {
	mu     sync.RWMutex
	byName map[string]*table
}

type table struct {
	id     string // tells this table's cursors from another store's
	head   int64  // the last change
	floor  int64  // the last removal that has been forgotten
	log    []*change
	latest map[string]*change // of the keys that have a value
}

type change struct {
	store.Entry
	seq      int64
	replaced bool
}

// Publish implements [store.Tables].
func (s *Store) Publish(ctx context.Context, name string, entries ...store.Entry) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	s.tables.mu.Lock()
	defer s.tables.mu.Unlock()
	t := s.tables.byName[name]
	if t == nil {
		if s.tables.byName == nil {
			s.tables.byName = make(map[string]*table)
		}
		t = &table{id: rand.Text(), latest: make(map[string]*change)}
		s.tables.byName[name] = t
	}
	for _, e := range entries {
		t.set(e)
	}
	if len(t.log) > 2*len(t.latest)+slack {
		t.compact()
	}
	return nil
}

func (t *table) set(e store.Entry) {
	old := t.latest[e.Key]
	if old == nil && len(e.Value) == 0 || old != nil && bytes.Equal(old.Value, e.Value) {
		return
	}
	if old != nil {
		old.replaced, old.Value = true, nil
	}
	t.head++
	c := &change{Entry: store.Entry{Key: e.Key, Value: cloneValue(e.Value)}, seq: t.head}
	t.log = append(t.log, c)
	if t.latest[e.Key] = c; c.Value == nil {
		delete(t.latest, e.Key)
	}
}

// compact drops replaced entries, and removals so old that a reader who missed them may as well restart.
func (t *table) compact() {
	t.log = slices.DeleteFunc(t.log, func(c *change) bool {
		if !c.replaced && c.Value == nil && c.seq <= t.head-slack/2 {
			t.floor = c.seq
			return true
		}
		return c.replaced
	})
}

// Changes implements [store.Tables].
func (s *Store) Changes(ctx context.Context, name, cursor string) (store.Page, error) {
	if err := ctx.Err(); err != nil {
		return store.Page{}, err
	}
	s.tables.mu.RLock()
	defer s.tables.mu.RUnlock()
	t := s.tables.byName[name]
	if t == nil {
		t = &table{id: "-"}
	}
	// A copy that began when the head was at base needs no removal from before then.
	var (
		page      store.Page
		seq, base int64
		id        string
	)
	_, err := fmt.Sscan(cursor, &seq, &base, &id)
	if err != nil || id != t.id && id != "-" || max(seq, base) < t.floor {
		page.Restart, seq, base = true, 0, t.head
	}
	for _, c := range t.log[sort.Search(len(t.log), func(i int) bool { return t.log[i].seq > seq }):] {
		if page.More = len(page.Entries) == pageSize; page.More {
			break
		}
		if seq = c.seq; !c.replaced && (c.Value != nil || seq > base) {
			page.Entries = append(page.Entries, store.Entry{Key: c.Key, Value: cloneValue(c.Value)})
		}
	}
	page.Cursor = fmt.Sprintf("%d %d %s", seq, base, t.id)
	return page, nil
}

// Lookup implements [store.Tables].
func (s *Store) Lookup(ctx context.Context, name, key string) ([]byte, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	s.tables.mu.RLock()
	defer s.tables.mu.RUnlock()
	if t := s.tables.byName[name]; t != nil && t.latest[key] != nil {
		return cloneValue(t.latest[key].Value), nil
	}
	return nil, nil
}
