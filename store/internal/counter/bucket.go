package counter

import (
	"math"
	"math/bits"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/store"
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

// Pace returns the seconds that a bucket takes to drain one unit: +Inf at a rate of 0.
func Pace(c *store.Charge) float64 {
	if c.Rate == 0 {
		return math.Inf(1)
	}
	return float64(c.Per.Microseconds()) / float64(c.Rate)
}

// bucketExpiry is a second or two after the bucket is empty, which is far more
// than floats can be wrong by. It rounds step by step as the Lua does.
func bucketExpiry(used amount.Amount, at int64, c *store.Charge) int64 {
	if used == 0 {
		return 0
	}
	units := float64(used/amount.One) + float64(used%amount.One)/1e6
	life := min(float64(units*Pace(c)), MaxLife.Seconds())
	return int64(float64(at)/1e6+life) + 2
}
