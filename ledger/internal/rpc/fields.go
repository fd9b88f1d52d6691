package rpc

import (
	"encoding/hex"
	"regexp"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/google/uuid"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/internal/calendar"
)

const maxText = 256

// An id stands in URL paths unescaped.
var idPattern = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9_.@-]{0,127}$`)

// ID checks a name that its creator chose, and that routes address a thing by.
func ID(field, id string) error {
	if !idPattern.MatchString(id) {
		return Invalid(field, "%.140q must be 1 to 128 letters, digits or _ . @ -, and start with none of . @ -", id)
	}
	return nil
}

// Text checks free text, which may be empty.
func Text(field, text string) error {
	switch {
	case len(text) > maxText:
		return Invalid(field, "has %d bytes: at most %d are allowed", len(text), maxText)
	case !utf8.ValidString(text) || strings.ContainsFunc(text, unicode.IsControl):
		return Invalid(field, "must be UTF-8 with no control character")
	}
	return nil
}

// OneOf checks that value is among the choices.
func OneOf(field, value string, choices ...string) error {
	if !slices.Contains(choices, value) {
		return Invalid(field, "%.64q is not one of: %s", value, strings.Join(choices, ", "))
	}
	return nil
}

// Amount converts a number from a request.
func Amount(field string, f float64) (amount.Amount, error) {
	a, err := amount.FromFloat(f)
	if err != nil {
		return 0, Invalid(field, "%v", err)
	}
	return a, nil
}

// Time reads an RFC 3339 time, or a date, which starts at midnight in zone. Empty text gives fallback.
func Time(field, text string, zone *time.Location, fallback time.Time) (time.Time, error) {
	if text == "" {
		return fallback, nil
	}
	if date, err := time.Parse(time.DateOnly, text); err == nil {
		return calendar.Start(date, zone), nil
	}
	// A query string turns the plus sign of an offset into a space.
	t, err := time.Parse(time.RFC3339, strings.ReplaceAll(text, " ", "+"))
	if err != nil {
		return t, Invalid(field, "%.64q is neither a date such as 2026-01-31 nor a time such as 2026-01-31T09:00:00Z", text)
	}
	return t, nil
}

// Timestamp converts a time that may be NULL or zero.
func Timestamp(t *time.Time) *timestamppb.Timestamp {
	if t == nil || t.IsZero() {
		return nil
	}
	return timestamppb.New(*t)
}

// Floats converts amounts for a response.
func Floats(amounts map[string]amount.Amount) map[string]float64 {
	floats := make(map[string]float64, len(amounts))
	for name, a := range amounts {
		floats[name] = a.Float()
	}
	return floats
}

// NewID makes up an id that sorts by the time of its making.
func NewID(prefix string) string {
	id := uuid.Must(uuid.NewV7())
	return prefix + "_" + hex.EncodeToString(id[:])
}

// GroupBy reads the field group_by, whose items may be lists with commas, and says which of two groups it names.
func GroupBy(items []string, first, second string) (byFirst, bySecond bool, err error) {
	for _, group := range strings.FieldsFunc(strings.Join(items, ","), func(c rune) bool { return c == ',' }) {
		if err := OneOf("group_by", group, first, second); err != nil {
			return false, false, err
		}
		byFirst, bySecond = byFirst || group == first, bySecond || group == second
	}
	return byFirst, bySecond, nil
}
