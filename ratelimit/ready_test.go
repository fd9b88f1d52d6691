package ratelimit_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strconv"
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/internal/account"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/ratelimit"
	"github.com/quotaweir/quotaweir/store"
	"github.com/quotaweir/quotaweir/store/memory"
)

const perUser = "{domain: d, limits: [{name: user, key: [user], quota: 10, per: day}]}"

// rationedStore gives so many more pages of one table, and then fails.
type rationedStore struct {
	store.Store
	table string
	pages int
}

func (s *rationedStore) Changes(ctx context.Context, table, cursor string) (store.Page, error) {
	if table == s.table {
		if s.pages == 0 {
			return store.Page{}, errors.New("no answer")
		}
		s.pages--
	}
	return s.Store.Changes(ctx, table, cursor)
}

func publishMany(tb testing.TB, st store.Store, table, keyFormat, value string, n int) {
	tb.Helper()
	entries := make([]store.Entry, n)
	for i := range entries {
		entries[i] = store.Entry{Key: fmt.Sprintf(keyFormat, i), Value: []byte(value)}
	}
	if err := st.Publish(tb.Context(), table, entries...); err != nil {
		tb.Fatal(err)
	}
}

func TestNotReadyWhileTheFirstCopyArrives(t *testing.T) {
	entries := map[string][2]string{account.Table: {account.TenantPrefix + "t%d", "{}"}, "sizes.v1": {"d:user:user:u%d:", "7"}}
	for table, entry := range entries {
		st, now := &rationedStore{Store: memory.New(memory.Options{}), table: table}, start
		publishMany(t, st, table, entry[0], entry[1], 2000)
		engine, err := ratelimit.New(parse(t, perUser), st, ratelimit.Options{
			Clock: func() time.Time { return now }, Logger: slog.New(slog.DiscardHandler),
		})
		if err != nil {
			t.Fatal(err)
		}
		for _, step := range []struct {
			what  string
			pages int
			after time.Duration
			ready bool
		}{
			{"an outage at the start", 0, 0, true},
			{"the first pages", 2, time.Second, false},
			{"one failure", 0, time.Second, false},
			{"a slow copy", 1, time.Minute, false},
			{"an outage midway", 0, 6 * time.Second, true},
			{"the rest, from where it stopped", 5, time.Second, true},
			{"a later burst of changes", 2, time.Second, true},
		} {
			st.pages, now = step.pages, now.Add(step.after)
			_ = engine.Sync(t.Context())
			if err := engine.Ready(); (err == nil) != step.ready {
				t.Errorf("%s, after %s: %v", table, step.what, err)
			}
			if step.pages == 5 {
				publishMany(t, st, table, entry[0]+"x", entry[1], 2000)
			}
		}
	}
}

// engineWithSizes returns a way to set one more custom size beside so many.
func engineWithSizes(tb testing.TB, n int) (setAnother func()) {
	tb.Helper()
	st := memory.New(memory.Options{})
	publishMany(tb, st, "sizes.v1", "d:user:user:u%d:", "7", n)
	engine, err := ratelimit.New(parse(tb, perUser), st, ratelimit.Options{})
	if err == nil {
		err = engine.Sync(tb.Context())
	}
	if err != nil {
		tb.Fatal(err)
	}
	next := 0
	return func() {
		next++
		counter := ratelimit.Counter{Limit: "user", Key: policy.Attributes{{Name: "user", Value: "new" + strconv.Itoa(next%1000)}}}
		if _, err := engine.SetSize(tb.Context(), counter, amount.Amount(next)); err != nil {
			tb.Fatal(err)
		}
	}
}

func BenchmarkSetSize(b *testing.B) {
	for _, n := range []int{1, 10_000, 100_000} {
		b.Run(strconv.Itoa(n)+"-sizes", func(b *testing.B) {
			setAnother := engineWithSizes(b, n)
			b.ReportAllocs()
			for b.Loop() {
				setAnother()
			}
		})
	}
}
