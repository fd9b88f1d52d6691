package storetest

import (
	"fmt"
	"maps"

	"github.com/quotaweir/quotaweir/store"
)

var tableCases = []testCase{
	{name: "an empty table restarts only once", run: func(f *fixture) {
		page := f.changes("")
		f.same(page.Restart && !page.More && len(page.Entries) == 0, true)
		f.same(f.changes(page.Cursor).Restart, false)
		f.publish(entry("a", "1"))
		page = f.changes(page.Cursor)
		f.same(page.Entries, []store.Entry{entry("a", "1")})
		f.same(page.Restart, false)
	}},
	{name: "changes come oldest first", run: func(f *fixture) {
		f.publish(entry("a", "1"), entry("b", "2"), entry("c", "3"))
		f.must(f.store.Publish(f.Context(), "other", entry("z", "9")))
		cursor := f.changes("").Cursor
		f.publish(entry("b", "4"))
		f.publish(entry("a", ""), entry("c", "3"), entry("never", ""))
		f.publish(entry("{\x00}", "\x00"))
		page := f.changes(cursor)
		f.same(page.Entries, []store.Entry{entry("b", "4"), entry("a", ""), entry("{\x00}", "\x00")})
		f.same(page.Restart || page.More, false)
		f.same(len(f.changes(page.Cursor).Entries), 0)
		for key, want := range map[string][]byte{"a": nil, "b": []byte("4"), "z": nil} {
			got, err := f.store.Lookup(f.Context(), "table", key)
			f.must(err)
			f.same(got, want)
		}
	}},
	{name: "a cursor from elsewhere restarts", run: func(f *fixture) {
		f.publish(entry("a", "1"))
		for _, cursor := range []string{"nonsense", "1 1 ABCDEF", "-1 -1 x"} {
			page := f.changes(cursor)
			f.same(page.Restart, true)
			f.same(page.Entries, []store.Entry{entry("a", "1")})
		}
	}},
	{name: "a copy follows a table that changes while it is read", run: func(f *fixture) {
		want, reader := map[string]string{}, copyOf{}
		for round := range 6 {
			var entries []store.Entry
			for i := range 400 {
				key, value := fmt.Sprint((i*7+round*131)%900), fmt.Sprint(round)
				if want[key] = value; i%5 == 0 {
					value = ""
					delete(want, key)
				}
				entries = append(entries, entry(key, value))
			}
			f.publish(entries...)
			reader.step(f)
		}
		reader.catchUp(f, want)
	}},
	{name: "a copy that is far behind learns of removals", run: func(f *fixture) {
		f.publish(entry("kept", "1"), entry("removed", "1"))
		var behind, fresh copyOf
		behind.catchUp(f, map[string]string{"kept": "1", "removed": "1"})
		f.publish(entry("removed", ""))
		for round := range 10 {
			var entries []store.Entry
			for i := range 500 {
				entries = append(entries, entry(fmt.Sprint(round, "/", i), "x"), entry(fmt.Sprint(round, "/", i), ""))
			}
			f.publish(entries...)
		}
		behind.catchUp(f, map[string]string{"kept": "1"})
		fresh.catchUp(f, map[string]string{"kept": "1"})
	}},
}

func entry(key, value string) store.Entry {
	if value == "" {
		return store.Entry{Key: key}
	}
	return store.Entry{Key: key, Value: []byte(value)}
}

func (f *fixture) publish(entries ...store.Entry) {
	f.Helper()
	f.must(f.store.Publish(f.Context(), "table", entries...))
}

func (f *fixture) changes(cursor string) store.Page {
	f.Helper()
	page, err := f.store.Changes(f.Context(), "table", cursor)
	f.must(err)
	return page
}

// copyOf is a replica's copy of the table.
type copyOf struct {
	cursor string
	values map[string]string
}

func (c *copyOf) step(f *fixture) (more bool) {
	f.Helper()
	page := f.changes(c.cursor)
	if c.cursor = page.Cursor; page.Restart {
		c.values = map[string]string{}
	}
	for _, e := range page.Entries {
		if c.values[e.Key] = string(e.Value); len(e.Value) == 0 {
			delete(c.values, e.Key)
		}
	}
	return page.More
}

func (c *copyOf) catchUp(f *fixture, want map[string]string) {
	f.Helper()
	for pages := 0; c.step(f); pages++ {
		if pages > 1000 {
			f.Fatal("the pages never end")
		}
	}
	if !maps.Equal(c.values, want) {
		f.Fatalf("the copy has %d entries that differ from the table's %d", len(c.values), len(want))
	}
}
