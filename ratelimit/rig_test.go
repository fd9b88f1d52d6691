package ratelimit_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/internal/account"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/ratelimit"
	"github.com/quotaweir/quotaweir/store"
	"github.com/quotaweir/quotaweir/store/memory"
	"github.com/quotaweir/quotaweir/store/redis"
)

var start = time.Date(2026, 2, 10, 12, 0, 0, 0, time.UTC)

// rig is an engine on a simulated clock, over a store that can be made to fail.
type rig struct {
	*ratelimit.Engine
	t       *testing.T
	store   *faultyStore
	elapsed *atomic.Int64
}

// onEachStore runs a test on memory and on a real Redis.
func onEachStore(t *testing.T, policyText string, test func(t *testing.T, r *rig)) {
	t.Helper()
	t.Run("memory", func(t *testing.T) { test(t, newRig(t, policyText)) })
	t.Run("redis", func(t *testing.T) {
		t.Parallel()
		test(t, newRedisRig(t, testenv.StartRedis(t), policyText))
	})
}

func newRedisRig(t *testing.T, server *testenv.Redis, policyText string) *rig {
	t.Helper()
	r := &rig{t: t, elapsed: new(atomic.Int64)}
	st, err := redis.Open(redis.Options{URL: server.URL(), Timeout: time.Minute, Clock: r.now, Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = st.Close() })
	r.store = &faultyStore{Store: st}
	return r.replica(policyText, false)
}

func newRig(t *testing.T, policyText string) *rig {
	t.Helper()
	r := &rig{t: t, elapsed: new(atomic.Int64)}
	r.store = &faultyStore{Store: memory.New(memory.Options{Clock: r.now})}
	return r.replica(policyText, false)
}

// replica returns another engine on the same store and clock.
func (r *rig) replica(policyText string, remember bool) *rig {
	r.t.Helper()
	other := *r
	var err error
	other.Engine, err = ratelimit.New(parse(r.t, policyText), r.store, ratelimit.Options{
		Clock: r.now, KeySalt: []byte("salt"), RememberDenials: remember, Logger: slog.New(slog.DiscardHandler),
	})
	if err != nil {
		r.t.Fatal(err)
	}
	return &other
}

func parse(t testing.TB, text string) *policy.Set {
	t.Helper()
	set, err := policy.Parse("policy.yaml", []byte(text))
	if err != nil {
		t.Fatal(err)
	}
	return set
}

func (r *rig) now() time.Time       { return start.Add(time.Duration(r.elapsed.Load())) }
func (r *rig) pass(d time.Duration) { r.elapsed.Add(int64(d)) }

func (r *rig) sync() {
	r.t.Helper()
	if err := r.Sync(r.t.Context()); err != nil {
		r.t.Fatal(err)
	}
}

// attrs reads "a=1 b=2".
func attrs(text string) (out policy.Attributes) {
	for field := range strings.FieldsSeq(text) {
		name, value, _ := strings.Cut(field, "=")
		out = append(out, policy.Attribute{Name: name, Value: value})
	}
	return out
}

func usage(text string) ratelimit.Usage {
	out := ratelimit.Usage{}
	for _, a := range attrs(text) {
		var err error
		if out[a.Name], err = amount.Parse(a.Value); err != nil {
			panic(err)
		}
	}
	return out
}

// ask is a request with attributes and, after a bar, usage: "user=a | cost=2".
func ask(text string) *ratelimit.Request {
	a, u, _ := strings.Cut(text, "|")
	return &ratelimit.Request{Attributes: attrs(a), Usage: usage(u)}
}

// summary puts in a line the fields of a decision that are set.
func summary(d *ratelimit.Decision) string {
	parts := []string{d.Verdict.String()}
	add := func(set bool, format string, value any) {
		if set {
			parts = append(parts, fmt.Sprintf(format, value))
		}
	}
	add(d.Action != policy.None, "%v", d.Action)
	add(d.Verdict == ratelimit.Deny, "%v", d.Reason)
	add(d.LimitName != "", "by=%v", d.LimitName)
	add(d.Delay != 0, "delay=%v", d.Delay)
	add(d.RetryAfter != 0, "retry=%v", d.RetryAfter)
	add(d.FallbackModel != "", "model=%v", d.FallbackModel)
	add(d.MaxConcurrency != 0, "max=%v", d.MaxConcurrency)
	add(d.Degraded, "%s", "degraded")
	add(len(d.Limits) > 0, "%s", used(d.Limits))
	return strings.Join(parts, " ")
}

func used(limits ratelimit.Statuses) string {
	parts := make([]string, len(limits))
	for i, s := range limits {
		parts[i] = s.Limit.Name + ":" + s.Used.String()
	}
	return strings.Join(parts, " ")
}

func (r *rig) expect(request *ratelimit.Request, want string) *ratelimit.Decision {
	r.t.Helper()
	d, err := r.Check(r.t.Context(), request)
	if err != nil {
		r.t.Fatal(err)
	}
	if got := summary(d); got != want {
		r.t.Fatalf("\n got: %s (%s)\nwant: %s", got, d.Detail, want)
	}
	return d
}

func (r *rig) check(request, want string) *ratelimit.Decision {
	r.t.Helper()
	return r.expect(ask(request), want)
}

func (r *rig) expectReport(report *ratelimit.Report, want string) *ratelimit.Receipt {
	r.t.Helper()
	receipt, err := r.Report(r.t.Context(), report)
	if err != nil {
		r.t.Fatal(err)
	}
	if got := used(receipt.Limits); got != want {
		r.t.Fatalf("\n got: %s\nwant: %s", got, want)
	}
	return receipt
}

func (r *rig) status(text, want string) {
	r.t.Helper()
	limits, err := r.Status(r.t.Context(), "", attrs(text))
	if got := used(limits); err != nil || got != want {
		r.t.Fatalf("\n got: %s, %v\nwant: %s", got, err, want)
	}
}

func (r *rig) publish(tenant *account.Tenant, keys map[string]*account.Key) {
	r.t.Helper()
	entry, err := tenant.Entry()
	entries := []store.Entry{entry}
	for secret, key := range keys {
		key.Tenant = tenant.ID
		entry, keyErr := key.Entry(account.HashOf(secret))
		entries, err = append(entries, entry), errors.Join(err, keyErr)
	}
	entries = append(entries, store.Entry{Key: account.CompleteKey, Value: []byte("1")})
	if err = errors.Join(err, r.store.Publish(r.t.Context(), account.Table, entries...)); err != nil {
		r.t.Fatal(err)
	}
	r.sync()
}

// faultyStore watches a real store, and fails on demand.
type faultyStore struct {
	store.Store
	down, dropReplies atomic.Bool
	applied           atomic.Int64

	mu      sync.Mutex
	written []string // every name and value that was sent
}

var errDown = errors.New("connection refused")

func (f *faultyStore) Apply(ctx context.Context, op *store.Op) (store.Result, error) {
	if f.down.Load() {
		return store.Result{}, errDown
	}
	f.applied.Add(1)
	f.mu.Lock()
	for _, ch := range op.Charges {
		f.written = append(f.written, fmt.Sprintf("%d %s", ch.Key.Shard, ch.Key.Name))
	}
	for _, record := range []*store.Record{op.Once, op.Put} {
		if record != nil {
			f.written = append(f.written, record.Key.Name, string(record.Value))
		}
	}
	f.mu.Unlock()
	result, err := f.Store.Apply(ctx, op)
	if f.dropReplies.Load() {
		return store.Result{}, store.ErrUncertain
	}
	return result, err
}

func (f *faultyStore) Get(ctx context.Context, key store.Key) ([]byte, error) {
	if f.down.Load() {
		return nil, errDown
	}
	return f.Store.Get(ctx, key)
}
