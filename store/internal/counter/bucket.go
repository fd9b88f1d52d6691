package counter

import (
	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/store"
)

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
