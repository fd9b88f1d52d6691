package normal

import (
	"strconv"
	"strings"
)

// maxNumber admits any 64-bit count, and keeps a formula far from overflow.
const maxNumber = 1e20

// ParseNumber reads a decimal number of 0 or more. It refuses what else
// [strconv.ParseFloat] would take: a sign, NaN, infinity, hexadecimal and _.
func ParseNumber(s string) (float64, bool) {
	if s == "" || s[0] == '-' || s[0] == '+' || strings.Trim(s, "0123456789.eE+-") != "" {
		return 0, false
	}
	f, err := strconv.ParseFloat(s, 64)
	return f, err == nil && f <= maxNumber
}

// Number returns the plain decimal form of a number: 7 for 07, 7.0 and 0.7e1.
func Number(s string) (string, bool) {
	f, ok := ParseNumber(s)
	if !ok {
		return "", false
	}
	if strings.ContainsAny(s, "eE") {
		return strconv.FormatFloat(f, 'f', -1, 64), true
	}
	// Trimming keeps every digit of a number too long for a float.
	if strings.Contains(s, ".") {
		s = strings.TrimSuffix(strings.TrimRight(s, "0"), ".")
	}
	for len(s) > 1 && s[0] == '0' && s[1] != '.' {
		s = s[1:]
	}
	if s == "" || s[0] == '.' {
		s = "0" + s
	}
	return s, true
}
