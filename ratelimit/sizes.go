package ratelimit

import (
	"cmp"
	"context"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/internal/keyname"
	"github.com/quotaweir/quotaweir/store"
)

// sizesTable maps domain, limit and key to a decimal size. Its name carries the format version.
const sizesTable = "sizes.v1"

// CustomSize replaces a limit's quota, rate or concurrency for one key.
type CustomSize struct {
	Counter
	Size amount.Amount
}

// SetSize gives one key of one limit a size of its own, and keeps its usage.
// Other engines that run on the store see it within a second.
func (e *Engine) SetSize(ctx context.Context, counter Counter, size amount.Amount) (CustomSize, error) {
	if size < 0 || size > amount.Max {
		return CustomSize{}, invalidf("the size is %v: it must be from 0 to %v", size, amount.Max)
	}
	name, err := e.publishSize(ctx, counter, size.Append(nil))
	if err != nil {
		return CustomSize{}, err
	}
	return CustomSize{sizeCounter(name), size}, nil
}

// ClearSize returns a key to the policy's size.
func (e *Engine) ClearSize(ctx context.Context, counter Counter) error {
	_, err := e.publishSize(ctx, counter, nil)
	return err
}

func (e *Engine) publishSize(ctx context.Context, counter Counter, value []byte) (name string, err error) {
	s, it, err := e.findCounter(counter)
	if err != nil {
		return "", err
	}
	defer s.close()
	if it.Own {
		return "", invalidf("%q is a tenant's own limit: change it in the ledger", it.Name)
	}
	name = string(s.appendNamedKey(appendSizePrefix(nil, s.domain.Name, it.Name), it.key, false))
	if err := e.store.Publish(ctx, sizesTable, store.Entry{Key: name, Value: value}); err != nil {
		return "", unavailable(err)
	}
	if err := e.sizes.sync(ctx, e.store, e.log); err != nil {
		return "", unavailable(err)
	}
	return name, nil
}

// Sizes lists custom sizes in order of domain, limit and key. An empty domain or limit means all.
func (e *Engine) Sizes(ctx context.Context, domain, limit string) ([]CustomSize, error) {
	if err := e.sizes.sync(ctx, e.store, e.log); err != nil {
		return nil, unavailable(err)
	}
	sizes := e.sizes.all()
	var out []CustomSize
	for _, name := range slices.Sorted(maps.Keys(sizes)) {
		if c := sizeCounter(name); c.Domain == cmp.Or(domain, c.Domain) && c.Limit == cmp.Or(limit, c.Limit) {
			out = append(out, CustomSize{c, *sizes[name]})
		}
	}
	return out, nil
}

func appendSizePrefix(b []byte, domain, limit string) []byte {
	return keyname.Append(keyname.Append(b, domain), limit)
}

func sizeCounter(name string) Counter {
	parts := keyname.Split(name)
	return Counter{Domain: keyname.Unescape(parts[0]), Limit: keyname.Unescape(parts[1]), Key: parseKey(parts[2:])}
}

// customSizes is this engine's copy of the table. A change touches only its own entry.
type customSizes struct {
	syncing sync.Mutex
	cursor  string
	// fresh is the table since it last started anew, until it has been read to its end. It replaces live then.
	fresh sizeMap

	// some spares the requests of most deployments the lock.
	some atomic.Bool
	mu   sync.RWMutex
	live sizeMap
}

type sizeMap map[string]*amount.Amount

// get returns nil for a key that has the policy's size.
func (s *customSizes) get(name []byte) *amount.Amount {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.live[string(name)]
}

func (s *customSizes) all() sizeMap {
	s.syncing.Lock() // the only writer, and no request waits for it
	defer s.syncing.Unlock()
	return maps.Clone(s.live)
}

func (s *customSizes) sync(ctx context.Context, from store.Tables, log *slog.Logger) error {
	s.syncing.Lock()
	defer s.syncing.Unlock()
	for more := true; more; {
		page, err := from.Changes(ctx, sizesTable, s.cursor)
		if err != nil {
			return err
		}
		s.apply(page, log)
		s.cursor, more = page.Cursor, page.More
	}
	return nil
}

func (s *customSizes) apply(page store.Page, log *slog.Logger) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if first := s.cursor == ""; first || page.Restart {
		s.fresh = sizeMap{}
	}
	into := s.live
	if s.fresh != nil {
		into = s.fresh
	}
	for _, entry := range page.Entries {
		delete(into, entry.Key)
		if len(entry.Value) == 0 {
			continue
		}
		if size, err := amount.Parse(string(entry.Value)); err != nil || len(keyname.Split(entry.Key)) < 2 {
			log.Error("a custom size in the store is unreadable", "key", entry.Key, "error", err)
		} else {
			into[entry.Key] = &size
		}
	}
	if !page.More {
		s.live, s.fresh = into, nil
	}
	s.some.Store(len(s.live) > 0)
}
