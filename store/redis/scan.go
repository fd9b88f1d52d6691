package redis

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"strings"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/quotaweir/quotaweir/store"
	"github.com/quotaweir/quotaweir/store/internal/counter"
)

const scanStep = 256

var globEscaper = strings.NewReplacer(`\`, `\\`, `*`, `\*`, `?`, `\?`, `[`, `\[`, `]`, `\]`)

// scanner is one Scan.
type scanner struct {
	*Store
	like store.Charge
	now  time.Time
	seen map[store.Key]bool // SCAN may give a key twice
}

// Scan implements [store.Store]. It logs and skips a value that is unreadable,
// and may miss a counter that moves between the nodes of a cluster meanwhile.
func (s *Store) Scan(ctx context.Context, like store.Charge, now time.Time) iter.Seq2[store.Counter, error] {
	return func(yield func(store.Counter, error) bool) {
		sc := scanner{Store: s, like: like, now: now, seen: map[store.Key]bool{}}
		homes, err := s.primaries()
		if err = errors.Join(err, counter.CheckCharge(&like, now)); err != nil {
			yield(store.Counter{}, err)
			return
		}
		for n := range homes {
			for cursor, first := uint64(0), true; first || cursor != 0; first = false {
				var found []store.Counter
				if found, cursor, err = sc.page(ctx, n, cursor); err != nil {
					yield(store.Counter{}, err)
					return
				}
				for _, c := range found {
					if !yield(c, nil) {
						return
					}
				}
			}
		}
	}
}

func (sc *scanner) page(ctx context.Context, n *node, cursor uint64) ([]store.Counter, uint64, error) {
	ctx, cancel := sc.adminContext(ctx)
	defer cancel()
	if err := n.ready(ctx); err != nil {
		return nil, 0, err
	}
	pattern := globEscaper.Replace(sc.prefix) + "{???}" + string(spaceCaller) + globEscaper.Replace(sc.like.Key.Name) + "*"
	keys, cursor, err := n.admin.Scan(ctx, cursor, pattern, scanStep).Result()
	if err != nil {
		return nil, 0, sc.endpoint.describe(n.addr, err)
	}
	if len(keys) == 0 {
		return nil, cursor, nil
	}

	pipe := n.admin.Pipeline()
	clock := pipe.Time(ctx)
	values := make([]*goredis.StringCmd, len(keys))
	for i, key := range keys {
		values[i] = pipe.Get(ctx, key)
	}
	if _, _ = pipe.Exec(ctx); clock.Err() != nil {
		return nil, 0, sc.endpoint.describe(n.addr, clock.Err())
	}
	now := counter.Clocks{Store: clock.Val().UnixMicro(), Caller: sc.now.UnixMicro()}
	if sc.clock != nil {
		now.Store = sc.clock().UnixMicro()
	}

	var found []store.Counter
	for i, name := range keys {
		c, err := sc.open(ctx, name, values[i], now)
		if err != nil {
			return nil, 0, err
		}
		if c.Level.Used > 0 && !sc.seen[c.Key] {
			sc.seen[c.Key] = true
			found = append(found, c)
		}
	}
	return found, cursor, nil
}

// open returns the counter that get read, which is empty if it is to be skipped.
func (sc *scanner) open(ctx context.Context, name string, get *goredis.StringCmd, now counter.Clocks) (store.Counter, error) {
	key, ours := sc.parseKey(name)
	value, err := get.Result()
	if !ours || errors.Is(err, goredis.Nil) {
		return store.Counter{}, nil
	}
	if err != nil && errorCode(err) != "WRONGTYPE" {
		if value, err = sc.read(ctx, key.Shard, name); value == "" {
			return store.Counter{}, err
		}
	}
	state, err := parseCounter(value, &sc.like)
	if err != nil {
		sc.report(fmt.Errorf("%w: %.200q", err, name))
	}
	return store.Counter{Key: key, Level: state.Level(&sc.like, now), FirstSeen: time.Unix(state.FirstSeen, 0)}, nil
}
