// Package calendar finds where days begin.
package calendar

import "time"

const day = 24 * time.Hour

// Midnight returns the first instant of a date. Where clocks change at midnight,
// that hour comes twice or not at all, and time.Date may pick either side.
func Midnight(year int, month time.Month, date int, zone *time.Location) time.Time {
	wall := time.Date(year, month, date, 0, 0, 0, 0, time.UTC)
	if zone == time.UTC {
		return wall
	}
	offset := func(t time.Time) time.Duration {
		_, seconds := t.In(zone).Zone()
		return time.Duration(seconds) * time.Second
	}
	before := offset(wall.Add(-day))
	first := wall.Add(-before)
	after := offset(first)
	if after == before {
		return first
	}
	if second := wall.Add(-after); offset(second) == after {
		return second
	}
	jump, _ := first.In(zone).ZoneBounds()
	return jump
}

// Start is [Midnight] for the date that date has in its own zone.
func Start(date time.Time, zone *time.Location) time.Time {
	return Midnight(date.Year(), date.Month(), date.Day(), zone).In(zone)
}
