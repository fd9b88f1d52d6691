package counter

import (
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

// bucketExpiry is at least a second after the bucket is empty, which is far more
// than floats can be wrong by. It has time to spare, so that most charges need
// not move it. The conversions make it round step by step, as the Lua does.
func (s *State) bucketExpiry(c *store.Charge) int64 {
	if s.Used == 0 {
		return 0
	}
	units := float64(s.Used/amount.One) + float64(s.Used%amount.One)/1e6
	pace := float64(c.Per.Microseconds()) / float64(c.Rate) // seconds a unit; +Inf at a rate of 0
	life := min(float64(units*pace), MaxLife.Seconds())
	empty, spare := float64(s.At)/1e6+life+1, float64(life/4)+4
	if expires := float64(s.Expires); expires >= empty && expires <= empty+float64(2*spare) {
		return s.Expires
	}
	return int64(empty + spare)
}
