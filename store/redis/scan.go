package redis

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"strconv"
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
		servers, err := s.servers(ctx)
		if err = errors.Join(err, counter.CheckCharge(&like, now)); err != nil {
			yield(store.Counter{}, err)
			return
		}
		for _, shard := range servers {
			for cursor, first := "0", true; first || cursor != "0"; first = false {
				var found []store.Counter
				if found, cursor, err = sc.page(ctx, shard, cursor); err != nil {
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

// servers returns a shard of each server that has keys of ours.
func (s *Store) servers(ctx context.Context) (shards []uint16, _ error) {
	homes, err := s.primaries()
	if err != nil {
		return nil, err
	}
	for n := range homes {
		if s.reach() == reachProxied {
			ctx, cancel := s.adminContext(ctx)
			defer cancel()
			return n.survey(ctx)
		}
		shards = append(shards, homes[n][0])
	}
	return shards, nil
}

// list returns a page of names. A proxy passes on no SCAN, but takes a script to the server of its key.
func (sc *scanner) list(ctx context.Context, n *node, shard uint16, cursor string) (keys []string, next string, err error) {
	pattern := globEscaper.Replace(sc.prefix) + "{???}" + string(spaceCaller) + globEscaper.Replace(sc.like.Key.Name) + "*"
	if sc.reach() >= reachSlotted {
		from, _ := strconv.ParseUint(cursor, 10, 64) // written below
		keys, to, err := n.admin.Scan(ctx, from, pattern, scanStep).Result()
		if err != nil {
			return nil, "", sc.endpoint.describe(n.addr, err)
		}
		return keys, strconv.FormatUint(to, 10), nil
	}
	page, err := n.ask(ctx, n.admin, newInvocation(scanScript(), []string{sc.ownKey(shard, markerName)}, cursor, pattern))
	if err != nil || len(page) == 0 {
		return nil, "", cmp.Or(err, errGarbled)
	}
	return page[1:], page[0], nil
}

func (sc *scanner) clocks(ctx context.Context, shard uint16) (counter.Clocks, error) {
	if sc.clock != nil {
		return counter.Clocks{Store: sc.clock().UnixMicro(), Caller: sc.now.UnixMicro()}, nil
	}
	reply, err := sc.eval(ctx, shard, newInvocation(timeScript(), []string{sc.ownKey(shard, markerName)}))
	var seconds, micros int64
	if _, garbled := fmt.Sscan(strings.Join(reply, " "), &seconds, &micros); garbled != nil {
		return counter.Clocks{}, cmp.Or(certain(err), errGarbled)
	}
	return counter.Clocks{Store: seconds*counter.Second + micros, Caller: sc.now.UnixMicro()}, nil
}

func (sc *scanner) page(ctx context.Context, shard uint16, cursor string) ([]store.Counter, string, error) {
	ctx, cancel := sc.adminContext(ctx)
	defer cancel()
	n, err := sc.topology.route(shard)
	if err == nil {
		err = n.ready(ctx)
	}
	if err != nil {
		return nil, "", err
	}
	keys, cursor, err := sc.list(ctx, n, shard, cursor)
	if err != nil || len(keys) == 0 {
		return nil, cursor, err
	}
	now, err := sc.clocks(ctx, shard)
	if err != nil {
		return nil, "", err
	}
	pipe := n.admin.Pipeline()
	values := make([]*goredis.StringCmd, len(keys))
	for i, key := range keys {
		values[i] = pipe.Get(ctx, key)
	}
	if _, err := pipe.Exec(ctx); err != nil && errorCode(err) == "" {
		return nil, "", sc.endpoint.describe(n.addr, err)
	}

	var found []store.Counter
	for i, name := range keys {
		c, err := sc.open(ctx, name, values[i], now)
		if err != nil {
			return nil, "", err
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
		if value, err = sc.read(ctx, key.Shard, []string{name}); value == "" {
			return store.Counter{}, err
		}
	}
	state, err := parseCounter(value, &sc.like)
	if err != nil {
		sc.report(fmt.Errorf("%w: %.200q", err, name))
	}
	return store.Counter{Key: key, Level: state.Level(&sc.like, now), FirstSeen: time.Unix(state.FirstSeen, 0)}, nil
}
