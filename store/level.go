package store

import (
	"math"
	"math/bits"
	"time"

	"github.com/quotaweir/quotaweir/amount"
)

// Never is the wait for something that time alone will not bring.
const Never time.Duration = math.MaxInt64

// Level is the state of a counter at one instant.
type Level struct {
	Used amount.Amount
	// Carry is how much of its next millionth a Bucket has drained, in parts of
	// Per counted in microseconds. It is 0 when Used is.
	Carry int64
	// Leaving lists, soonest first, when usage leaves a Rolling counter. For
	// Slots it has at most one entry: when enough leases will have ended for
	// the charge to fit, or, if it fits already, when the first one ends.
	Leaving []Departure
}

// Departure is usage that leaves a counter After the instant of its [Level].
type Departure struct {
	After  time.Duration
	Amount amount.Amount
}

// Drained returns how long a bucket at l takes to fall to target, rounded up
// to a microsecond, when it drains by rate in each per.
func (l Level) Drained(target, rate amount.Amount, per time.Duration) time.Duration {
	if l.Used <= target {
		return 0
	}
	if target < 0 {
		return Never
	}
	hi, lo := bits.Mul64(uint64(l.Used-target), uint64(per.Microseconds()))
	lo, borrow := bits.Sub64(lo, uint64(l.Carry), 0)
	if hi -= borrow; hi >= uint64(rate) {
		return Never
	}
	micros, rest := bits.Div64(hi, lo, uint64(rate))
	if micros >= uint64(Never/time.Microsecond) {
		return Never
	}
	if rest > 0 {
		micros++
	}
	return time.Duration(micros) * time.Microsecond
}

// Left returns how long the departures of l take to bring it down to target.
func (l Level) Left(target amount.Amount) time.Duration {
	used, after := l.Used, time.Duration(0)
	for _, d := range l.Leaving {
		if used <= target {
			break
		}
		used, after = used-d.Amount, d.After
	}
	if used > target {
		return Never
	}
	return after
}
