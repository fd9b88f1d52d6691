package redis

import (
	"context"
	"crypto/rand"
	"fmt"

	"github.com/quotaweir/quotaweir/store"
)

// tableHistory is how many writes, and how many removals, a reader may fall behind before it must restart.
const tableHistory = 4096

// tableKeys returns a table's shard, and its keys in the order of publish.lua.
// Their names carry the format's version, since the values are the caller's.
func (s *Store) tableKeys(table string) (uint16, []string) {
	shard := store.ShardOf(table)
	keys := []string{"values", "log", "removed", "stamps", "floor"}
	for i, part := range keys {
		keys[i] = s.ownKey(shard, "table1:"+part+":"+table)
	}
	return shard, keys
}

// Publish implements [store.Tables].
func (s *Store) Publish(ctx context.Context, table string, entries ...store.Entry) error {
	shard, keys := s.tableKeys(table)
	v := newInvocation(publishScript(), keys, rand.Text())
	for _, e := range entries {
		v.args = append(v.args, e.Key, e.Value)
	}
	_, err := s.eval(ctx, shard, v)
	return err
}

// Changes implements [store.Tables].
func (s *Store) Changes(ctx context.Context, table, cursor string) (store.Page, error) {
	var (
		seq, base uint64
		stamp     string
	)
	if _, err := fmt.Sscan(cursor, &seq, &base, &stamp); err != nil {
		seq, base, stamp = 0, 0, ""
	}
	shard, keys := s.tableKeys(table)
	reply, err := s.eval(ctx, shard, newInvocation(changesScript(), keys, seq, base, stamp))
	if err != nil {
		return store.Page{}, certain(err)
	}
	if len(reply) < 3 || len(reply)%2 == 0 {
		return store.Page{}, errGarbled
	}
	page := store.Page{Cursor: reply[0], Restart: reply[1] != "", More: reply[2] != ""}
	for i := 3; i < len(reply); i += 2 {
		page.Entries = append(page.Entries, store.Entry{Key: reply[i], Value: bytesOrNil(reply[i+1])})
	}
	return page, nil
}

// Lookup implements [store.Tables].
func (s *Store) Lookup(ctx context.Context, table, key string) ([]byte, error) {
	shard, keys := s.tableKeys(table)
	value, err := s.read(ctx, shard, []string{keys[0], keys[3]}, key)
	return bytesOrNil(value), err
}

// read returns a key's value or one field's, or "" if there is none.
func (s *Store) read(ctx context.Context, shard uint16, keys []string, field ...any) (string, error) {
	reply, err := s.eval(ctx, shard, newInvocation(getScript(), keys, field...))
	if err != nil {
		return "", certain(err)
	}
	if len(reply) != 1 {
		return "", errGarbled
	}
	return reply[0], nil
}

func bytesOrNil(s string) []byte {
	if s == "" {
		return nil
	}
	return []byte(s)
}
