package redis_test

import (
	"errors"
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
	"github.com/quotaweir/quotaweir/store"
	"github.com/quotaweir/quotaweir/store/redis"
)

func addGolden(f *testing.F) {
	for _, g := range golden {
		f.Add(unhex(f, g.value))
	}
	for _, text := range []string{goldenRecord, goldenTaken, goldenOnce, goldenRow, ""} {
		f.Add(unhex(f, text))
	}
}

func checkLevels(t *testing.T, levels []store.Level) {
	t.Helper()
	for _, level := range levels {
		if level.Used < 0 || level.Used > amount.Max || level.Carry < 0 {
			t.Fatalf("level %+v is out of range", level)
		}
	}
}

// FuzzStoredValue has a real Redis meet any bytes, as each kind of value. They
// may fail their own op, but never the script or the op behind them.
func FuzzStoredValue(f *testing.F) {
	r := testenv.StartRedis(f)
	s := open(f, redis.Options{URL: r.URL(), Clock: func() time.Time { return goldenTime }})
	key, client := store.Key{Name: "fuzz"}, r.Client()
	tallied := window("w")
	tallied.Tally = "row"
	ops := []*store.Op{
		{Take: &key}, {Put: &store.Record{Key: key}}, {Once: &store.Record{Key: key}}, {Charges: []store.Charge{tallied}},
	}
	for _, c := range goldenCharges() {
		c.Key = key
		refund := c
		refund.Amount = -one
		ops = append(ops, &store.Op{Now: goldenTime, Charges: []store.Charge{c}}, &store.Op{Now: goldenTime, Charges: []store.Charge{refund}})
	}
	addGolden(f)
	f.Fuzz(func(t *testing.T, value string) {
		must(t, client.HSet(t.Context(), "qw:{000}!backlog", "id", "000-1", "=row", value).Err())
		for _, op := range ops {
			must(t, client.Set(t.Context(), "qw:{000}:fuzz", value, 0).Err())
			before := used(t, s, window("behind"))
			results, errs := s.ApplyTogether(t.Context(), op, opOf(window("behind")))
			if errs[0] != nil && !errors.Is(errs[0], redis.ErrUnreadable) || errs[1] != nil || results[1].Levels[0].Used != before {
				t.Fatalf("op %+v: results %+v, errors %v", op, results, errs)
			}
			checkLevels(t, results[0].Levels)
		}
	})
}

// FuzzDecoders gives any bytes to the Go side, as a stored value and as a reply.
func FuzzDecoders(f *testing.F) {
	addGolden(f)
	f.Add("12345678" + unhex(f, golden[0].value) + "\x01")
	f.Add("12345678\x17\x5f\x00\x00\x00" + unhex(f, goldenOnce)[6:] + "\x04")
	f.Fuzz(func(t *testing.T, value string) {
		checkLevels(t, redis.DecodeEveryWay(value, goldenCharges(), goldenTime))
	})
}
