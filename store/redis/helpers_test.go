package redis_test

import (
	"bytes"
	"crypto/rand"
	"log/slog"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/store"
	"github.com/quotaweir/quotaweir/store/redis"
)

const (
	one = amount.One
	// patient is a timeout that a busy machine does not reach.
	patient = time.Minute
)

func open(t testing.TB, o redis.Options) *redis.Store {
	t.Helper()
	if o.Timeout == 0 {
		o.Timeout = patient
	}
	if o.Logger == nil {
		o.Logger = slog.New(slog.DiscardHandler)
	}
	s, err := redis.Open(o)
	must(t, err)
	t.Cleanup(func() { must(t, s.Close()) })
	return s
}

func freshPrefix() string { return rand.Text()[:10] + ":" }

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func keyOf(name string) store.Key { return store.Key{Shard: store.ShardOf(name), Name: name} }

func window(name string) store.Charge {
	return store.Charge{Key: keyOf(name), Kind: store.Window, Amount: one, Ceiling: amount.Max, TTL: time.Hour}
}

func opOf(charges ...store.Charge) *store.Op { return &store.Op{Now: time.Now(), Charges: charges} }

func apply(t testing.TB, s store.Store, op *store.Op) store.Result {
	t.Helper()
	result, err := s.Apply(t.Context(), op)
	must(t, err)
	return result
}

func used(t testing.TB, s store.Store, c store.Charge) amount.Amount {
	t.Helper()
	op := opOf(c)
	op.DryRun = true
	return apply(t, s, op).Levels[0].Used
}

func wantUsed(t testing.TB, s store.Store, c store.Charge, want amount.Amount) {
	t.Helper()
	if got := used(t, s, c); got != want {
		t.Fatalf("counter %q holds %v, want %v", c.Key.Name, got, want)
	}
}

// drain acknowledges the whole backlog, and returns each row's sums.
func drain(t testing.TB, s store.Store) map[string]store.Row {
	t.Helper()
	rows := map[string]store.Row{}
	for {
		batches, err := s.Drain(t.Context())
		must(t, err)
		if len(batches) == 0 {
			return rows
		}
		for _, batch := range batches {
			for _, r := range batch.Rows {
				rows[r.Name] = store.Row{Within: rows[r.Name].Within + r.Within, Past: rows[r.Name].Past + r.Past}
			}
			must(t, s.Ack(t.Context(), batch.ID))
		}
	}
}

// logBook collects a store's log.
type logBook struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (l *logBook) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *logBook) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}

func (l *logBook) lines() int           { return strings.Count(l.String(), "\n") }
func (l *logBook) logger() *slog.Logger { return slog.New(slog.NewTextHandler(l, nil)) }
