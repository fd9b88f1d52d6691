package yamldoc

import (
	"errors"
	"fmt"
	"math/big"
	"regexp"
	"strings"
	"time"

	"github.com/quotaweir/quotaweir/amount"
)

var (
	decimal    = regexp.MustCompile(`^\+?(\d+(_\d+)*(\.\d*)?|\.\d+)([eE][-+]?\d{1,2})?$`)
	octal      = regexp.MustCompile(`^0[\d_]+$`)
	separated  = regexp.MustCompile(`^\d+([,.'’ \x{a0}\x{202f}]\d+)+$`)
	withSuffix = regexp.MustCompile(`^[$€£]?[\d_.]+ ?[a-zA-Z]*$`)
)

// LooksNumeric tells a number, well or badly written, from an expression.
func LooksNumeric(text string) bool {
	text = strings.TrimPrefix(strings.TrimSpace(text), "-")
	return decimal.MatchString(text) || separated.MatchString(text) || withSuffix.MatchString(text)
}

// ParseAmount reads a number as people write it, and refuses to guess.
func ParseAmount(text string) (amount.Amount, error) {
	text = strings.TrimSpace(text)
	switch {
	case octal.MatchString(text):
		return 0, fmt.Errorf("%s is ambiguous, as some YAML reads a leading 0 as octal: leave it out", text)
	case decimal.MatchString(text):
	case separated.MatchString(text):
		return 0, fmt.Errorf("%q is ambiguous: write thousands as 10000 or 10_000, and a fraction as 2.5", text)
	case strings.HasPrefix(text, "-") && decimal.MatchString(text[1:]):
		return 0, fmt.Errorf("%s is negative", text)
	default:
		return 0, fmt.Errorf("%q is not a number: write digits with no unit, such as 10000, 10_000 or 2.5", clip(text))
	}
	exact, ok := new(big.Rat).SetString(strings.ReplaceAll(text, "_", ""))
	if !ok {
		return 0, fmt.Errorf("%q is not a number", clip(text))
	}
	if places, _ := exact.FloatPrec(); places > 6 {
		return 0, fmt.Errorf("%s has more than six decimal places", clip(text))
	}
	return amount.Parse(strings.TrimSuffix(exact.FloatString(6), ".000000"))
}

// Amount reads a number from 0 to [amount.Max].
func (r *Reader) Amount(n *Node) amount.Amount {
	text := r.Text(n)
	if text == "" {
		return 0
	}
	a, err := ParseAmount(text)
	if err != nil {
		r.Errorf(n, "%s: %v", n.label(), err)
	}
	return a
}

const (
	day         = 24 * time.Hour
	maxDuration = 3653 * day
)

var (
	durationPart = regexp.MustCompile(`^(\d+(?:\.\d+)?) ?([a-zA-Z]+) ?`)
	units        = map[string]time.Duration{
		"ms": time.Millisecond, "millisecond": time.Millisecond,
		"s": time.Second, "sec": time.Second, "second": time.Second,
		"m": time.Minute, "min": time.Minute, "minute": time.Minute,
		"h": time.Hour, "hr": time.Hour, "hour": time.Hour,
		"d": day, "day": day, "w": 7 * day, "week": 7 * day,
	}
	errTooLong = errors.New("is longer than 10 years")
)

// ParseDuration reads a length of time such as 500ms, 1h30m, 30d or "5 minutes".
func ParseDuration(text string) (time.Duration, error) {
	text = strings.TrimSpace(text)
	if text == "0" {
		return 0, nil
	}
	if decimal.MatchString(text) {
		return 0, fmt.Errorf("%s has no unit: write %[1]ss, %[1]sm, %[1]sh or %[1]sd", text)
	}
	var total time.Duration
	for rest := text; ; {
		m := durationPart.FindStringSubmatch(rest)
		if m == nil {
			return 0, fmt.Errorf("%q is not a duration such as 500ms, 5m or 30d", clip(text))
		}
		part, err := parsePart(m[1], m[2])
		if total += part; err == nil && total > maxDuration {
			err = errTooLong
		}
		if err != nil {
			return 0, fmt.Errorf("%q %w", clip(text), err)
		}
		if rest = rest[len(m[0]):]; rest == "" {
			return total, nil
		}
	}
}

func parsePart(number, name string) (time.Duration, error) {
	if name == "M" {
		return 0, errors.New("is ambiguous: write m for minutes, or 30d for a month")
	}
	if name = strings.ToLower(name); len(name) > 2 {
		name = strings.TrimSuffix(name, "s")
	}
	unit, ok := units[name]
	if !ok {
		return 0, errors.New("has no fixed length: the units are ms, s, m, h, d and w")
	}
	count, err := amount.Parse(number)
	if err != nil || count.Whole() > int64(maxDuration/unit) {
		return 0, errTooLong
	}
	return time.Duration(count.Scale(int64(unit), int64(amount.One))), nil
}

// Duration reads a length of time from 0 to 10 years.
func (r *Reader) Duration(n *Node) time.Duration {
	text := r.Text(n)
	if text == "" {
		return 0
	}
	d, err := ParseDuration(text)
	if err != nil {
		r.Errorf(n, "%s: %v", n.label(), err)
	}
	return d
}
