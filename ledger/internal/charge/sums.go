package charge

import (
	"math/big"

	"github.com/jackc/pgx/v5/pgtype"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/ledger/internal/db"
)

// exactSums adds pairs of amounts by key, in the order in which the keys come. Where
// a sum would stop at [amount.Max], its key gets a further item, so nothing is lost.
type exactSums[K comparable] struct {
	items []sum[K]
	last  map[K]int
}

type sum[K any] struct {
	key  K
	a, b amount.Amount
}

// add returns the index of the item that took the amounts.
func (s *exactSums[K]) add(key K, a, b amount.Amount) int {
	fits := func(sum, more amount.Amount) bool { return sum.Add(more)-more == sum }
	if i, seen := s.last[key]; seen && fits(s.items[i].a, a) && fits(s.items[i].b, b) {
		s.items[i].a += a
		s.items[i].b += b
		return i
	}
	if s.last == nil {
		s.last = map[K]int{}
	}
	s.last[key], s.items = len(s.items), append(s.items, sum[K]{key, a, b})
	return len(s.items) - 1
}

// total is a sum of amounts that has no bound, so that taking back a huge event leaves the rest as it was.
type total struct{ millionths big.Int }

// ScanNumeric implements pgtype.NumericScanner.
func (t *total) ScanNumeric(n pgtype.Numeric) error { return db.Millionths(&t.millionths, n) }

func (t *total) add(a amount.Amount) { t.millionths.Add(&t.millionths, big.NewInt(int64(a))) }

// above returns how far t is above a, within ±[amount.Max].
func (t *total) above(a amount.Amount) amount.Amount {
	return db.Bounded(new(big.Int).Sub(&t.millionths, big.NewInt(int64(a))))
}

// past returns the part of a change to t that lies past size.
func (t *total) past(change, size amount.Amount) amount.Amount {
	excess := max(t.above(size), -size)
	if change < 0 {
		return max(min(-excess, 0), change)
	}
	return change - min(max(-excess, 0), change)
}
