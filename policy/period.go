package policy

import (
	"strconv"
	"time"
	_ "time/tzdata" // Minimal images have no zone files.

	"github.com/quotaweir/quotaweir/internal/calendar"
)

const (
	day  = 24 * time.Hour
	week = 7 * day
)

type calendarUnit uint8

const (
	fromEpoch calendarUnit = iota
	clockUnit              // a second, minute or hour of a time zone
	calendarDay
	calendarWeek
	calendarMonth
	calendarYear
	billingCycle
)

// Period is a limit's per, with its time zone.
type Period struct {
	unit   calendarUnit
	length time.Duration
	zone   *time.Location // set for every unit but fromEpoch
	text   string
}

func fixedPeriod(length time.Duration) Period {
	length = max(length.Truncate(time.Millisecond), time.Millisecond)
	if length%time.Second != 0 {
		return Period{length: length, text: strconv.FormatInt(length.Milliseconds(), 10) + "ms"}
	}
	return Period{length: length, text: strconv.FormatInt(int64(length/time.Second), 10) + "s"}
}

// String is a part of counters' keys, so it never changes: "3600s" for hour, 1h
// and 60m, "86400s" for day, "250ms" where seconds are not whole; "week", "month",
// "year" or "cycle" for a calendar quota; and "" for Concurrency.
func (p Period) String() string { return p.text }

// Length returns the usual length of a window, or 0 for a quota by month, year
// or cycle. A rate's month is 30 days, and its year 365.
func (p Period) Length() time.Duration { return p.length }

// Window returns the window that holds at. cycle counts only for per: cycle.
func (p Period) Window(at time.Time, cycle Cycle) (start, end time.Time) {
	switch p.unit {
	case fromEpoch:
		return p.fixedWindow(at, 0)
	case clockUnit:
		_, offset := at.In(p.zone).Zone()
		return p.fixedWindow(at, int64(offset)*1000)
	case calendarWeek:
		return Cycle{Weekly: true, Anchor: firstMonday(p.zone)}.Window(at)
	case calendarMonth:
		return Cycle{Anchor: firstMonday(p.zone)}.Window(at)
	case billingCycle:
		if cycle.Anchor.IsZero() {
			cycle.Anchor = firstMonday(p.zone)
		}
		return cycle.Window(at)
	case calendarYear:
		year := at.In(p.zone).Year()
		return around(at, func(n int) time.Time { return calendar.Midnight(year+n, time.January, 1, p.zone) })
	default:
		year, month, date := at.In(p.zone).Date()
		return around(at, func(n int) time.Time { return calendar.Midnight(year, month, date+n, p.zone) })
	}
}

func (p Period) fixedWindow(at time.Time, offsetMillis int64) (start, end time.Time) {
	now, length := at.UnixMilli(), p.length.Milliseconds()
	if length == 0 {
		return start, end
	}
	into := (now + offsetMillis) % length
	if into < 0 {
		into += length
	}
	return time.UnixMilli(now - into).UTC(), time.UnixMilli(now - into + length).UTC()
}

// firstMonday is a Monday and the first of a month.
func firstMonday(zone *time.Location) time.Time {
	return time.Date(2001, time.January, 1, 12, 0, 0, 0, zone)
}

// Cycle is a tenant's billing cycle. The zero value is calendar months in UTC.
type Cycle struct {
	Weekly bool
	// Anchor gives the day on which a cycle begins, and the time zone of its
	// midnight. The 31st gives 28 February, then 31 March.
	Anchor time.Time
}

// Window returns the cycle that holds at, which may be before the anchor.
func (c Cycle) Window(at time.Time) (start, end time.Time) {
	zone := c.Anchor.Location()
	local := at.In(zone)
	year, month, date := local.Date()
	if c.Weekly {
		date -= int(local.Weekday()-c.Anchor.Weekday()+7) % 7
		return around(at, func(n int) time.Time { return calendar.Midnight(year, month, date+7*n, zone) })
	}
	anchor := c.Anchor.Day()
	return around(at, func(n int) time.Time {
		month, date := month+time.Month(n), anchor
		if date > 28 {
			date = min(date, time.Date(year, month+1, 0, 0, 0, 0, 0, time.UTC).Day())
		}
		return calendar.Midnight(year, month, date, zone)
	})
}

// around returns the two boundaries on either side of at. boundary(0) is near it.
func around(at time.Time, boundary func(n int) time.Time) (start, end time.Time) {
	n := 0
	for start = boundary(n); start.After(at); start = boundary(n) {
		n--
	}
	for end = boundary(n + 1); !end.After(at); end = boundary(n + 1) {
		start, n = end, n+1
	}
	return start.UTC(), end.UTC()
}
