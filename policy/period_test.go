package policy_test

import (
	"fmt"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/policy"
)

func period(t testing.TB, limit string) policy.Period {
	t.Helper()
	return domain(t, "limits: [{name: l, "+limit+"}]").Limits[0].Period
}

func instant(t *testing.T, text string) time.Time {
	t.Helper()
	at, err := time.Parse("2006-01-02T15:04Z07:00", text)
	if err != nil {
		t.Fatal(err)
	}
	return at
}

// These strings are in the keys of stored counters.
func TestPeriodNamesNeverChange(t *testing.T) {
	for limit, want := range map[string]string{
		"quota: 1, per: second": "1s 1s", "quota: 1, per: 60m": "3600s 1h0m0s", "quota: 1, per: 250ms": "250ms 250ms", "quota: 1, per: 1.5s": "1500ms 1.5s",
		"quota: 1, per: day, timezone: Asia/Tokyo": "86400s 24h0m0s", "quota: 1, per: week": "week 168h0m0s", "quota: 1, per: 1w": "604800s 168h0m0s",
		"quota: 1, per: month": "month 0s", "quota: 1, per: year": "year 0s", "quota: 1, per: cycle": "cycle 0s", "concurrency: 1": " 0s",
		"rate: 1, per: month": "2592000s 720h0m0s", "rate: 1, per: year": "31536000s 8760h0m0s", "quota: 1, per: week, rolling: true": "604800s 168h0m0s",
	} {
		if p := period(t, limit); fmt.Sprint(p, p.Length()) != want {
			t.Errorf("%s: got %v %v, want %s", limit, p, p.Length(), want)
		}
	}
}

func TestWindows(t *testing.T) {
	for _, tc := range [][4]string{
		{"hour", "2026-07-15T12:00Z", "2026-07-15T12:00Z", "2026-07-15T13:00Z"},
		{"5m", "1969-12-31T23:58Z", "1969-12-31T23:55Z", "1970-01-01T00:00Z"},
		{"30d", "2026-07-15T12:00Z", "2026-07-06T00:00Z", "2026-08-05T00:00Z"},
		{"week", "2026-07-19T23:59Z", "2026-07-13T00:00Z", "2026-07-20T00:00Z"},
		{"month", "2028-02-29T23:59Z", "2028-02-01T00:00Z", "2028-03-01T00:00Z"},
		{"cycle", "2026-12-31T23:59Z", "2026-12-01T00:00Z", "2027-01-01T00:00Z"},
		{"year, timezone: Asia/Tokyo", "2026-12-31T15:00Z", "2027-01-01T00:00+09:00", "2028-01-01T00:00+09:00"},
		{"hour, timezone: Asia/Kolkata", "2026-07-15T12:00Z", "2026-07-15T11:30Z", "2026-07-15T12:30Z"},
		{"day, timezone: Europe/Berlin", "2026-03-29T12:00Z", "2026-03-29T00:00+01:00", "2026-03-30T00:00+02:00"},
		{"day, timezone: Europe/Berlin", "2026-10-25T12:00Z", "2026-10-25T00:00+02:00", "2026-10-26T00:00+01:00"},
		// Midnight did not come in São Paulo, and came twice in Havana. Samoa skipped 30 December.
		{"day, timezone: America/Sao_Paulo", "2017-10-15T12:00Z", "2017-10-15T01:00-02:00", "2017-10-16T00:00-02:00"},
		{"day, timezone: America/Sao_Paulo", "2018-02-17T23:30-03:00", "2018-02-17T00:00-02:00", "2018-02-18T00:00-03:00"},
		{"day, timezone: America/Havana", "2023-11-05T00:30-05:00", "2023-11-05T00:00-04:00", "2023-11-06T00:00-05:00"},
		{"day, timezone: Pacific/Apia", "2011-12-29T12:00-10:00", "2011-12-29T00:00-10:00", "2011-12-31T00:00+14:00"},
	} {
		start, end := period(t, "quota: 1, per: "+tc[0]).Window(instant(t, tc[1]), policy.Cycle{})
		if !start.Equal(instant(t, tc[2])) || !end.Equal(instant(t, tc[3])) {
			t.Errorf("%s at %s: got %v to %v", tc[0], tc[1], start, end)
		}
	}
	start, _ := policy.Override(amount.One, 7*24*time.Hour).Period.Window(instant(t, "2026-07-15T12:00Z"), policy.Cycle{})
	if !start.Equal(instant(t, "2026-07-09T00:00Z")) {
		t.Errorf("an override's week began at %v", start)
	}
}

func TestCycles(t *testing.T) {
	anchor := instant(t, "2026-01-31T15:00+09:00")
	for _, tc := range []struct {
		weekly         bool
		at, start, end string
	}{
		{false, "2026-02-27T23:59", "2026-01-31", "2026-02-28"},
		{false, "2026-02-28T00:00", "2026-02-28", "2026-03-31"},
		{false, "2028-03-01T00:00", "2028-02-29", "2028-03-31"},
		{false, "2025-12-01T00:00", "2025-11-30", "2025-12-31"},
		{true, "2026-02-06T23:59", "2026-01-31", "2026-02-07"},
		{true, "2026-01-24T00:00", "2026-01-24", "2026-01-31"},
	} {
		start, end := period(t, "quota: 1, per: cycle").Window(instant(t, tc.at+"+09:00"), policy.Cycle{Weekly: tc.weekly, Anchor: anchor})
		if !start.Equal(instant(t, tc.start+"T00:00+09:00")) || !end.Equal(instant(t, tc.end+"T00:00+09:00")) {
			t.Errorf("%+v: got %v to %v", tc, start, end)
		}
	}
}

func TestWindowsTileTime(t *testing.T) {
	zones := []string{"UTC", "America/Santiago", "America/Havana", "America/St_Johns", "Asia/Beirut", "Australia/Lord_Howe", "Pacific/Apia", "Africa/Cairo"}
	rapid.Check(t, func(rt *rapid.T) {
		p := period(t, fmt.Sprintf("quota: 1, per: %s, timezone: %s",
			rapid.SampledFrom([]string{"day", "week", "month", "year"}).Draw(rt, "per"), rapid.SampledFrom(zones).Draw(rt, "zone")))
		_, at := p.Window(time.Unix(rapid.Int64Range(1e9, 2e9).Draw(rt, "at"), 0), policy.Cycle{})
		for range 370 {
			start, end := p.Window(at, policy.Cycle{})
			lastStart, lastEnd := p.Window(end.Add(-1), policy.Cycle{})
			if !start.Equal(at) || !lastStart.Equal(start) || !lastEnd.Equal(end) {
				rt.Fatalf("from %v: %v to %v, and at its end %v to %v", at, start, end, lastStart, lastEnd)
			}
			at = end
		}
	})
}
