package rpc

import (
	"testing"
	"time"
)

func TestCellStaysText(t *testing.T) {
	for text, want := range map[string]string{
		"": "", "a-b@c": "a-b@c", "=1+1": "'=1+1", "+1": "'+1", "-1": "'-1", "@SUM(A1)": "'@SUM(A1)", "＝1": "'＝1",
		"a; =1": "a; '=1", "\t=1": "\t'=1", "a;=1": "a;'=1", "a\n=1": "a\n'=1", `a;"=1`: `a;"'=1`,
	} {
		if got := Cell(text); got != want {
			t.Errorf("Cell(%q) = %q, want %q", text, got, want)
		}
	}
}

func TestDateStartsAtItsFirstInstant(t *testing.T) {
	for _, c := range [][3]string{
		{"America/New_York", "2026-03-08", "2026-03-08T00:00:00-05:00"},
		{"America/Santiago", "2026-09-06", "2026-09-06T01:00:00-03:00"}, // no midnight
		{"Asia/Beirut", "2026-03-29", "2026-03-29T01:00:00+03:00"},      // nor here
		{"America/Havana", "2026-11-01", "2026-11-01T00:00:00-04:00"},   // two
		{"Asia/Amman", "2021-10-29", "2021-10-29T00:00:00+03:00"},       // and here
	} {
		zone, err := time.LoadLocation(c[0])
		if err != nil {
			t.Fatal(err)
		}
		if got, err := Time("from", c[1], zone, time.Time{}); err != nil || got.Format(time.RFC3339) != c[2] {
			t.Errorf("%s in %s: %v, %v, want %s", c[1], c[0], got, err, c[2])
		}
	}
}
