// Package bucket is the arithmetic of a token bucket, which loses nothing to rounding.
package bucket

import (
	"math/bits"
	"time"

	"github.com/quotaweir/quotaweir/amount"
)

// Drain returns what is left of used and carry after elapsed microseconds.
// Time that runs backwards drains nothing.
func Drain(used amount.Amount, carry, elapsed int64, rate amount.Amount, per time.Duration) (amount.Amount, int64) {
	if elapsed <= 0 {
		return used, carry
	}
	period := uint64(per.Microseconds())
	hi, lo := bits.Mul64(uint64(elapsed), uint64(rate))
	lo, over := bits.Add64(lo, uint64(carry), 0)
	if hi += over; hi >= period {
		return 0, 0
	}
	drained, rest := bits.Div64(hi, lo, period)
	if drained >= uint64(used) {
		return 0, 0
	}
	return used - amount.Amount(drained), int64(rest)
}
