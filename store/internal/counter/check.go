package counter

import (
	"errors"
	"fmt"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/store"
)

// These bounds keep every product and instant exact in Lua's doubles.
const (
	// MaxLife is the longest that anything is kept after its last write.
	MaxLife = 100 * year
	// MaxPer is the longest period of a bucket.
	MaxPer = 35 * year
	// MaxCharges is the most charges in one op.
	MaxCharges = 2048

	year = 365 * 24 * time.Hour
)

// CheckOp refuses an op that breaks the contract of [store.Op].
func CheckOp(op *store.Op) error {
	if len(op.Charges) > MaxCharges {
		return fmt.Errorf("an op has %d charges; the most is %d", len(op.Charges), MaxCharges)
	}
	for i := range op.Charges {
		c := &op.Charges[i]
		if err := CheckCharge(c, op.Now); err != nil {
			return fmt.Errorf("charge %d: %w", i, err)
		}
		for j := range i {
			if op.Charges[j].Key == c.Key {
				return fmt.Errorf("charges %d and %d have the same key", j, i)
			}
		}
	}
	for _, shard := range op.OnceShards {
		if err := CheckKey(store.Key{Shard: shard}); err != nil {
			return err
		}
	}
	for _, key := range RecordKeys(op) {
		if key != nil {
			if err := CheckKey(*key); err != nil {
				return err
			}
		}
	}
	return nil
}

// RecordKeys returns the keys of op's Take, Put and Once, nil for those that it lacks.
func RecordKeys(op *store.Op) [3]*store.Key {
	keys := [3]*store.Key{op.Take}
	if op.Put != nil {
		keys[1] = &op.Put.Key
	}
	if op.Once != nil {
		keys[2] = &op.Once.Key
	}
	return keys
}

// CheckKey refuses a key outside the shards.
func CheckKey(key store.Key) error {
	if key.Shard >= store.Shards {
		return fmt.Errorf("shard %d is not below %d", key.Shard, store.Shards)
	}
	return nil
}

// CheckCharge refuses a charge that no counter could take at the caller's now.
func CheckCharge(c *store.Charge, now time.Time) error {
	switch {
	case c.Kind < store.Window || c.Kind > store.Slots:
		return fmt.Errorf("kind %d is unknown", c.Kind)
	case c.Mode > store.Regardless:
		return fmt.Errorf("mode %d is unknown", c.Mode)
	case !valid(c.Amount):
		return fmt.Errorf("amount %v is beyond ±%v", c.Amount, amount.Max)
	case c.Within < 0:
		return fmt.Errorf("within %v is negative", c.Within)
	case c.Kind == store.Bucket && (c.Rate < 0 || c.Rate > amount.Max):
		return fmt.Errorf("rate %v is not from 0 to %v", c.Rate, amount.Max)
	case c.Kind == store.Bucket && (c.Per < time.Microsecond || c.Per > MaxPer):
		return fmt.Errorf("period %v is not from a microsecond to 35 years", c.Per)
	case c.Kind == store.Rolling && (now.Unix() < 0 || now.Unix() > 1<<32):
		return fmt.Errorf("a rolling counter needs the caller's time, from 1970 to 2106, not %v", now)
	case c.Kind == store.Rolling && c.Leaves.Sub(now) > MaxLife:
		return errors.New("the amount leaves in over 100 years")
	}
	return CheckKey(c.Key)
}

// CheckRows refuses rows whose amounts are out of range.
func CheckRows(rows []store.Row) error {
	for i, row := range rows {
		if !valid(row.Within) || !valid(row.Past) {
			return fmt.Errorf("row %d has an amount beyond ±%v", i, amount.Max)
		}
	}
	return nil
}

func valid(a amount.Amount) bool { return -amount.Max <= a && a <= amount.Max }
