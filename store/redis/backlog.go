package redis

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"strconv"
	"strings"

	goredis "github.com/redis/go-redis/v9"

	"github.com/quotaweir/quotaweir/store"
	"github.com/quotaweir/quotaweir/store/internal/counter"
)

// A backlog is a hash with a field for each row, and its ID. It gets the ID
// with its first row and not when it is sealed: if a failover undoes the
// sealing, the same rows come back under the same ID, and are not counted twice.
const (
	openBacklog   = "backlog"
	sealedBacklog = "sealed"
	rowField      = "="
)

// Note implements [store.Backlog].
func (s *Store) Note(ctx context.Context, rows ...store.Row) error {
	if err := counter.CheckRows(rows); err != nil {
		return err
	}
	var calls []*call
	for chunk := range slices.Chunk(rows, counter.MaxCharges) {
		c := s.newCall(ctx, noOp, 0)
		c.notes = chunk
		calls = append(calls, c)
	}
	return s.runInTurn(calls)
}

// Drain implements [store.Backlog]. A sharded Redis has a backlog in each shard; if
// some cannot be reached, the other shards' batches come with the error.
func (s *Store) Drain(ctx context.Context) ([]store.Batch, error) {
	var batches []store.Batch
	homes, failed := s.primaries()
	for n, shards := range homes {
		firsts, err := s.seal(ctx, n, shards)
		failed = cmp.Or(failed, err)
		for shard, first := range firsts {
			batch, err := s.readBatch(ctx, shard, first)
			if failed = cmp.Or(failed, certain(err)); batch.ID != "" {
				batches = append(batches, batch)
			}
		}
	}
	return batches, failed
}

func (s *Store) backlogKeys(shard uint16) []string {
	return []string{s.ownKey(shard, openBacklog), s.ownKey(shard, sealedBacklog)}
}

// seal runs seal.lua on those of a node's shards that have a backlog, in two
// round trips however many they are. It returns their first pages, nil where that failed.
func (s *Store) seal(ctx context.Context, n *node, shards []uint16) (map[uint16][]string, error) {
	if len(shards) == 1 {
		return map[uint16][]string{shards[0]: nil}, nil
	}
	ctx, cancel := s.adminContext(ctx)
	defer cancel()
	if err := n.ready(ctx); err != nil {
		return nil, err
	}
	pipe := n.admin.Pipeline()
	found := make([][]*goredis.IntCmd, len(shards))
	keysEach := 2
	if s.reach() == reachProxied {
		keysEach = 1 // all that twemproxy takes
	}
	for i, shard := range shards {
		for keys := range slices.Chunk(s.backlogKeys(shard), keysEach) {
			found[i] = append(found[i], pipe.Exists(ctx, keys...))
		}
	}
	if _, err := pipe.Exec(ctx); err != nil && errorCode(err) == "" {
		s.topology.suspect()
		return nil, s.endpoint.describe(n.addr, err)
	}
	runs := map[uint16]*invocation{}
	for i, shard := range shards {
		if slices.ContainsFunc(found[i], func(c *goredis.IntCmd) bool { return c.Err() != nil || c.Val() > 0 }) {
			runs[shard] = newInvocation(sealScript(), s.backlogKeys(shard), "0")
		}
	}
	invoke(ctx, n.admin, slices.Collect(maps.Values(runs))...)
	pages := map[uint16][]string{}
	for shard, v := range runs {
		pages[shard], _ = v.strings() // readBatch tries again, and follows redirects.
	}
	return pages, nil
}

// readBatch reads a shard's sealed batch, from its first page if that is given.
// The batch is empty if there is none, or another reader acknowledges it meanwhile.
func (s *Store) readBatch(ctx context.Context, shard uint16, page []string) (store.Batch, error) {
	id, rows := "", map[string]store.Row{}
	for cursor := "0"; id == "" || cursor != "0"; page = nil {
		if page == nil {
			var err error
			if page, err = s.eval(ctx, shard, newInvocation(sealScript(), s.backlogKeys(shard), cursor)); err != nil {
				return store.Batch{}, err
			}
		}
		if len(page) < 2 || page[0] == "" || id != "" && page[0] != id {
			return store.Batch{}, nil
		}
		id, cursor = page[0], page[1]
		for i := 2; i+1 < len(page); i += 2 {
			name, isRow := strings.CutPrefix(page[i], rowField)
			if !isRow {
				continue
			}
			row, err := parseRow(name, page[i+1])
			if errors.Is(err, errUnreadable) && page[i+1] != "" && page[i+1][0]>>4 > tagRow>>4 {
				return store.Batch{}, err // Leave it for a replica of the newer version.
			}
			if err != nil {
				s.report(err) // One damaged row must not hold up all the others for good.
				continue
			}
			rows[name] = row
		}
	}
	byName := func(a, b store.Row) int { return strings.Compare(a.Name, b.Name) }
	return store.Batch{ID: id, Rows: slices.SortedFunc(maps.Values(rows), byName)}, nil
}

// Ack implements [store.Backlog].
func (s *Store) Ack(ctx context.Context, id string) error {
	tag, _, _ := strings.Cut(id, "-")
	shard, _ := strconv.ParseUint(tag, 16, 10) // An ID that is not ours matches no batch in any shard.
	_, err := s.eval(ctx, uint16(shard), newInvocation(ackScript(), s.backlogKeys(uint16(shard))[1:], id))
	return err
}
