// Package amount is the number type of every meter: a decimal with six exact
// places, so that 0.1 + 0.2 fills a quota of 0.3.
package amount

import (
	"errors"
	"fmt"
	"math"
	"math/bits"
	"strconv"
	"strings"
)

// Amount counts millionths of a unit. Write five units as 5 * amount.One.
type Amount int64

const (
	// Smallest is the least positive amount.
	Smallest Amount = 1
	// One is a whole unit.
	One Amount = 1_000_000
	// Max is the largest amount, 9×10¹². Sums stop there.
	Max Amount = 9_000_000_000_000 * One
	// Unlimited is a ceiling that every total fits under. It is not a valid amount.
	Unlimited Amount = math.MaxInt64
)

var errTooLarge = errors.New("is above the largest amount, 9000000000000")

// FromFloat rounds f, as it would be printed, to the nearest millionth, but a
// positive f never to 0. It refuses NaN, negative numbers and those above [Max].
func FromFloat(f float64) (Amount, error) {
	switch {
	case math.IsNaN(f) || math.IsInf(f, 0):
		return 0, fmt.Errorf("%v is not a finite number", f)
	case f < 0:
		return 0, fmt.Errorf("%v is negative", f)
	case f > float64(Max/One):
		return 0, fmt.Errorf("%v %w", f, errTooLarge)
	case f == math.Trunc(f):
		return Amount(f) * One, nil
	}
	// The shortest decimal form is what the sender wrote; f * 1e6 is not.
	return Parse(strconv.FormatFloat(f, 'f', -1, 64))
}

// FromUint converts whole units, and refuses those above [Max].
func FromUint(n uint64) (Amount, error) {
	if n > uint64(Max/One) {
		return 0, fmt.Errorf("%d %w", n, errTooLarge)
	}
	return Amount(n) * One, nil
}

// Parse reads plain decimal text such as "12" or "0.25", rounding as [FromFloat] does.
func Parse(s string) (Amount, error) {
	whole, fraction, _ := strings.Cut(s, ".")
	if digits := whole + fraction; digits == "" || strings.Trim(digits, "0123456789") != "" {
		return 0, fmt.Errorf("%q is not a decimal number of 0 or more", s)
	}
	units, err := strconv.ParseUint("0"+whole, 10, 64)
	if err != nil || units > uint64(Max/One) {
		return 0, fmt.Errorf("%s %w", s, errTooLarge)
	}
	tenMillionths, _ := strconv.Atoi((fraction + "0000000")[:7])
	a := Amount(units)*One + Amount(tenMillionths+5)/10
	if a > Max {
		return 0, fmt.Errorf("%s %w", s, errTooLarge)
	}
	if a == 0 && strings.Trim(fraction, "0") != "" {
		return Smallest, nil
	}
	return a, nil
}

// Add returns a + b, held within ±[Max].
func (a Amount) Add(b Amount) Amount {
	switch {
	case b > 0 && a > Max-b:
		return Max
	case b < 0 && a < -Max-b:
		return -Max
	}
	return a + b
}

// Scale returns a × num / den, rounded down and at most [Max]. None of the
// three may be negative, and den may not be 0.
func (a Amount) Scale(num, den int64) Amount {
	hi, lo := bits.Mul64(uint64(a), uint64(num))
	if hi >= uint64(den) {
		return Max
	}
	q, _ := bits.Div64(hi, lo, uint64(den))
	return Amount(min(q, uint64(Max)))
}

// Whole returns the whole units, rounded toward zero.
func (a Amount) Whole() int64 { return int64(a / One) }

// Float returns the nearest float64.
func (a Amount) Float() float64 {
	if -1<<53 < a && a < 1<<53 {
		return float64(a) / float64(One)
	}
	f, _ := strconv.ParseFloat(a.String(), 64)
	return f
}

// Append appends the shortest exact decimal form of a.
func (a Amount) Append(b []byte) []byte {
	n := uint64(a)
	if a < 0 {
		b, n = append(b, '-'), -n
	}
	b = strconv.AppendUint(b, n/uint64(One), 10)
	if n %= uint64(One); n > 0 {
		b = append(b, '.')
		for place := uint64(One / 10); n > 0; place /= 10 {
			b = append(b, byte('0'+n/place))
			n %= place
		}
	}
	return b
}

// String returns the shortest exact decimal form of a.
func (a Amount) String() string {
	var buf [24]byte
	return string(a.Append(buf[:0]))
}
