package charge

import (
	"slices"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/ledger/internal/drain"
	"github.com/quotaweir/quotaweir/store"
)

// move is what a batch does to one counter. Its JSON is a stored format, in [posting]'s units.
type move struct {
	counter
	Amount int64 `json:"a"`
	When   int64 `json:"w"`
}

func (m *move) forDrain() drain.Move {
	return drain.Move{Key: m.key(), Kind: m.Kind, Expires: time.UnixMilli(m.Expires), Amount: amount.Amount(m.Amount)}
}

// step is moves of distinct counters in one shard, which the store makes all or none.
type step []move

// stepsOf sums changes by counter. A row of the table moves holds the result.
func stepsOf(changes []posting, now time.Time) (steps []step) {
	var sums exactSums[counter]
	latest := map[int]int64{}
	for i := range changes {
		if c := &changes[i]; !c.gone(c.When, now) {
			at := sums.add(c.counter, amount.Amount(c.Amount), 0)
			latest[at] = max(latest[at], c.When)
		}
	}
	open := map[uint16]int{}
	for i, s := range sums.items {
		if s.a == 0 {
			continue
		}
		at, found := open[s.key.Shard]
		if !found || len(steps[at]) == chargesAtOnce || slices.ContainsFunc(steps[at], func(m move) bool { return m.Name == s.key.Name }) {
			at, open[s.key.Shard], steps = len(steps), len(steps), append(steps, nil)
		}
		steps[at] = append(steps[at], move{s.key, int64(s.a), latest[i]})
	}
	return steps
}

func (s step) op(key string, now time.Time) *store.Op {
	op := &store.Op{Now: now, Once: &store.Record{Key: store.Key{Shard: s[0].Shard, Name: key}, Value: []byte{1}, TTL: keepKey}}
	for _, m := range s {
		charge := store.Charge{Key: m.key(), Kind: m.Kind, Amount: amount.Amount(m.Amount), Ceiling: amount.Unlimited}
		switch expires := time.UnixMilli(m.Expires); m.Kind {
		case store.Bucket:
			charge.Rate, charge.Per = amount.Amount(m.Rate), time.Duration(m.Per)*time.Microsecond
		case store.Rolling:
			charge.Leaves = expires
		default:
			charge.TTL = max(expires.Sub(now), time.Second)
		}
		op.Charges = append(op.Charges, charge)
	}
	return op
}
