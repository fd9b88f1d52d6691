package redis_test

import (
	"encoding/hex"
	"errors"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
	"github.com/quotaweir/quotaweir/store"
	"github.com/quotaweir/quotaweir/store/redis"
)

var goldenTime = time.Unix(0x6000_0000, 0)

// golden has values of format version 1, as written at goldenTime. Later
// versions must go on opening them: never change these bytes.
var golden = []struct {
	charge store.Charge
	key    string
	value  string
	level  store.Level // a second later
}{
	{
		store.Charge{Key: store.Key{Shard: 1, Name: "w"}, Kind: store.Window, Amount: 258*one + 3, TTL: 256 * time.Second},
		"qw:{001}:w", "11 0001006000 0000006000 020100000000 030000",
		store.Level{Used: 258*one + 3},
	},
	{
		store.Charge{Key: store.Key{Shard: 1023, Name: "r"}, Kind: store.Rolling, Amount: 2 * one, Leaves: goldenTime.Add(16 * time.Second)},
		"qw:{3ff}:r", "12 1100006000 0000006000 020000000000 000000 803e00007701 020000000000 000000",
		store.Level{Used: 2 * one, Leaving: []store.Departure{{After: 15 * time.Second, Amount: 2 * one}}},
	},
	{
		store.Charge{Key: store.Key{Shard: 16, Name: "b"}, Kind: store.Bucket, Amount: 2 * one, Rate: one, Per: 3 * time.Second},
		"qw:{010}:b", "13 0c00006000 0000006000 020000000000 000000 00000000d8b805 00000000000000",
		store.Level{Used: 2*one - 333_333, Carry: 1_000_000},
	},
	{
		store.Charge{Key: store.Key{Shard: 0, Name: "s"}, Kind: store.Slots, Amount: one, TTL: 2 * time.Second, Holder: "abc"},
		"qw:{000}:s", "14 0200006000 0000006000 010000000000 000000 80841e00d8b805 ba7816bf8f01cfea41",
		store.Level{Used: one, Leaving: []store.Departure{{After: time.Second, Amount: one}}},
	},
}

const (
	goldenRecord = "15 1000006000 7878"
	goldenTaken  = "16 1000006000 7878"
	goldenOnce   = "17 1000006000 10 1100010060000000006000020100000000030000" +
		" 12020000000000000000 00000000d8b805 0f000000 803e00007701020000000000000000" +
		" 1a020000000000000000 00000000000000 14 01 01000000 01000000 80841e00000000 15 01000000 6d"
	goldenRow = "19 01000000000000 020000 ffffffffffffff 3f420f"
)

func unhex(t testing.TB, text string) string {
	t.Helper()
	b, err := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	must(t, err)
	return string(b)
}

func goldenCharges() (charges []store.Charge) {
	for _, g := range golden {
		g.charge.Ceiling = amount.Unlimited
		charges = append(charges, g.charge)
	}
	return charges
}

func TestWritesVersion1(t *testing.T) {
	t.Parallel()
	r := testenv.StartRedis(t)
	s := open(t, redis.Options{URL: r.URL(), Clock: func() time.Time { return goldenTime }})
	want := func(got, text string) {
		t.Helper()
		if got != unhex(t, text) {
			t.Errorf("stored %x\n  want %s", got, text)
		}
	}
	put := &store.Record{Key: store.Key{Name: "put"}, Value: []byte("xx"), TTL: 16 * time.Second}
	apply(t, s, &store.Op{Now: goldenTime, Charges: goldenCharges(), Put: put})
	for _, g := range golden {
		want(r.Do("get", g.key), g.value)
	}
	want(r.Do("get", "qw:{000}:put"), goldenRecord)

	once := &store.Record{Key: store.Key{Name: "once"}, Value: []byte("m"), TTL: 16 * time.Second}
	apply(t, s, &store.Op{Now: goldenTime, Charges: append([]store.Charge{window("new")}, goldenCharges()...), Take: &put.Key, Once: once})
	want(r.Do("get", "qw:{000}:put"), goldenTaken)
	want(r.Do("get", "qw:{000}:once"), goldenOnce)

	must(t, s.Note(t.Context(), store.Row{Name: "row", Within: one + 2, Past: -1}))
	want(r.Do("hget", "qw:{000}!backlog", "=row"), goldenRow)
}

func TestOpensVersion1(t *testing.T) {
	t.Parallel()
	r, now := testenv.StartRedis(t), goldenTime.Add(time.Second)
	s := open(t, redis.Options{URL: r.URL(), Clock: func() time.Time { return now }})
	same := func(got, want any) {
		t.Helper()
		if !reflect.DeepEqual(got, want) {
			t.Errorf("got %+v, want %+v", got, want)
		}
	}
	for i, c := range goldenCharges() {
		r.Do("set", golden[i].key, unhex(t, golden[i].value))
		var scanned []store.Counter
		for found, err := range s.Scan(t.Context(), c, now) {
			must(t, err)
			scanned = append(scanned, found)
		}
		same(scanned, []store.Counter{{Key: c.Key, Level: golden[i].level, FirstSeen: goldenTime}})
		same(apply(t, s, &store.Op{Now: now, Charges: []store.Charge{c}}).Levels[0], golden[i].level)
	}

	r.Do("mset", "qw:{000}:put", unhex(t, goldenRecord), "qw:{000}:taken", unhex(t, goldenTaken), "qw:{000}:once", unhex(t, goldenOnce))
	for name, want := range map[string]store.Outcome{"put": store.Applied, "taken": store.Gone} {
		value, err := s.Get(t.Context(), store.Key{Name: name})
		must(t, err)
		same(string(value), "xx")
		same(apply(t, s, &store.Op{Take: &store.Key{Name: name}}).Outcome, want)
	}
	same(apply(t, s, &store.Op{Once: &store.Record{Key: store.Key{Name: "once"}}}), store.Result{
		Outcome: store.Replayed, Memo: []byte("m"), Levels: []store.Level{
			{}, {Used: 258*one + 3}, {Used: 2 * one, Leaving: []store.Departure{{After: 16 * time.Second, Amount: 2 * one}}},
			{Used: 2 * one}, {Used: one, Leaving: []store.Departure{{After: 2 * time.Second, Amount: one}}},
		},
	})

	r.Do("hset", "qw:{000}!backlog", "id", "000-1", "=row", unhex(t, goldenRow))
	same(drain(t, s), map[string]store.Row{"row": {Within: one + 2, Past: -1}})

	r.Do("hset", "qw:{120}!table1:values:a", "k", "v")
	r.Do("zadd", "qw:{120}!table1:log:a", 1, "k")
	r.Do("zadd", "qw:{120}!table1:stamps:a", 1, "STAMP")
	page, err := s.Changes(t.Context(), "a", "0 0 -")
	must(t, err)
	same(page, store.Page{Entries: []store.Entry{{Key: "k", Value: []byte("v")}}, Cursor: "1 0 STAMP"})
}

func TestAnUnreadableValueFailsOnlyItsOp(t *testing.T) {
	t.Parallel()
	r := testenv.StartRedis(t)
	s := open(t, redis.Options{URL: r.URL(), Clock: func() time.Time { return goldenTime }})
	between := func(what string, bad *store.Op) {
		t.Helper()
		before := used(t, s, window("good"))
		bad.Now, bad.Charges = goldenTime, append(bad.Charges, window("good"))
		_, errs := s.ApplyTogether(t.Context(), opOf(window("good")), bad, opOf(window("good")))
		if errs[0] != nil || errs[2] != nil || errs[1] == nil || errors.Is(errs[1], store.ErrUncertain) {
			t.Fatalf("%s: errors %v, want only the second, and certain", what, errs)
		}
		wantUsed(t, s, window("good"), before+2*one)
	}
	for i, c := range goldenCharges() {
		key, value := golden[i].key, unhex(t, golden[i].value)
		for what, damage := range map[string][]any{
			"a newer version": {"set", key, string(value[0]+0x10) + value[1:]},
			"cut short":       {"set", key, value[:len(value)-1]},
			"empty":           {"set", key, ""},
			"a number":        {"set", key, 12},
			"out of range":    {"set", key, value[:16] + "\xff" + value[17:]},
			"a list":          {"rpush", key, "x"},
		} {
			r.Do(damage...)
			stored := r.Do("dump", key)
			between(what, opOf(c))
			between(what+" as Take", &store.Op{Take: &c.Key})
			between(what+" as Put", &store.Op{Put: &store.Record{Key: c.Key, TTL: time.Hour}})
			between(what+" as Once", &store.Op{Once: &store.Record{Key: c.Key, TTL: time.Hour}})
			for found, err := range s.Scan(t.Context(), c, goldenTime) {
				t.Errorf("%s: scan gave %v, %v", what, found, err)
			}
			if r.Do("dump", key) != stored || !strings.Contains(s.Stats().LastError, key) {
				t.Errorf("%s: the value was changed, or its key is not in the error %q", what, s.Stats().LastError)
			}
			must(t, s.Delete(t.Context(), c.Key))
			wantUsed(t, s, c, 0)
		}
	}

	r.Do("hset", "qw:{000}!backlog", "id", "000-1", "=load0", "\x19", "=sound", unhex(t, goldenRow))
	between("a damaged row", opOf(loadCharge(0)))
	if rows := drain(t, s); len(rows) != 1 {
		t.Errorf("drained %v, want the sound row", rows)
	}
	r.Do("set", "qw:{000}!backlog", "x")
	between("a backlog of another type", opOf(loadCharge(0)))
}

func TestKeysExpireOnlyOnceTheyAreEmpty(t *testing.T) {
	t.Parallel()
	r := testenv.StartRedis(t)
	s := open(t, redis.Options{URL: r.URL()})
	op := opOf(goldenCharges()...)
	op.Charges[0].TTL, op.Charges[1].Leaves, op.Charges[2].Per, op.Charges[3].TTL = time.Hour, op.Now.Add(time.Hour), time.Hour/4, time.Hour
	op.Put = &store.Record{Key: store.Key{Name: "put"}, TTL: time.Hour}
	apply(t, s, op)
	op.Charges[0].TTL = time.Minute // A second write keeps the expiry, or for the bucket doubles it.
	apply(t, s, op)

	keys, err := r.Client().Keys(t.Context(), "qw:{???}:*").Result()
	if must(t, err); len(keys) != 5 {
		t.Fatalf("keys %q, want 5", keys)
	}
	for _, key := range keys {
		at := time.Unix(int64(r.Client().ExpireTime(t.Context(), key).Val().Seconds()), 0)
		spare := 3 * time.Second
		if key == golden[2].key {
			spare = time.Hour/4 + 5*time.Second
		}
		if at.Before(op.Now.Add(time.Hour)) || at.After(time.Now().Add(time.Hour+spare)) {
			t.Errorf("%s expires %v after it was written, want an hour", key, at.Sub(op.Now))
		}
	}
	for i := range op.Charges {
		op.Charges[i].Amount = -amount.Max
	}
	if apply(t, s, op); r.Do("dbsize") != "2" {
		t.Errorf("%s keys are left after refunds, want only the record and the marker", r.Do("dbsize"))
	}
}
