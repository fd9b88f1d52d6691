package account

import (
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/quotaweir/quotaweir/internal/calendar"
	"github.com/quotaweir/quotaweir/policy"
)

// zones keeps each time zone once, however many tenants are in it.
var zones sync.Map

// Rule says how a tenant's cycles run from some time on. Its JSON is a stored format.
type Rule struct {
	// From is zero for the first rule, which reaches back without end.
	From     time.Time `json:"from,omitzero"`
	Timezone string    `json:"timezone,omitempty"`
	Weekly   bool      `json:"weekly,omitempty"`
	Anchor   string    `json:"anchor,omitempty"`
}

// Cycle returns the billing cycle by the rule in force.
func (t *Tenant) Cycle() (policy.Cycle, error) { return t.rule().cycle() }

func (t *Tenant) rule() Rule { return Rule{Timezone: t.Timezone, Weekly: t.Weekly, Anchor: t.Anchor} }

func (r Rule) cycle() (policy.Cycle, error) {
	zone, known := zones.Load(r.Timezone)
	if !known {
		loaded, err := time.LoadLocation(r.Timezone)
		if err != nil {
			return policy.Cycle{}, fmt.Errorf("timezone: %w", err)
		}
		zone, _ = zones.LoadOrStore(r.Timezone, loaded)
	}
	date := r.Anchor
	if date == "" {
		date = "2024-01-01" // a Monday and the first of a month
	}
	day, err := time.Parse(time.DateOnly, date)
	if err != nil {
		return policy.Cycle{}, fmt.Errorf("anchor %q is not a date such as 2026-01-31", date)
	}
	// Noon, because some zones skip midnight.
	anchor := time.Date(day.Year(), day.Month(), day.Day(), 12, 0, 0, 0, zone.(*time.Location))
	return policy.Cycle{Weekly: r.Weekly, Anchor: anchor}, nil
}

// Schedule is all of a tenant's cycles, past and future. They cover time with
// no gap and no overlap, and a change never touches one that has ended.
type Schedule []era

type era struct {
	Rule
	policy.Cycle
}

func (e *era) zone() *time.Location { return e.Cycle.Anchor.Location() }

// sameDays reports whether two eras' cycles begin on the same dates.
func (e *era) sameDays(other *era) bool {
	a, b := e.Cycle, other.Cycle
	if a.Weekly {
		return b.Weekly && a.Anchor.Weekday() == b.Anchor.Weekday()
	}
	return !b.Weekly && a.Anchor.Day() == b.Anchor.Day()
}

// Schedule reads the tenant's rules.
func (t *Tenant) Schedule() (Schedule, error) {
	rules := t.Cycles
	if len(rules) == 0 {
		rules = []Rule{t.rule()}
	}
	s := make(Schedule, len(rules))
	for i, r := range rules {
		cycle, err := r.cycle()
		if err != nil {
			return nil, err
		}
		s[i] = era{r, cycle}
	}
	return s, nil
}

// Changed reports whether the tenant has had more than one rule.
func (s Schedule) Changed() bool { return len(s) > 1 }

func (s Schedule) index(at time.Time) int {
	i := len(s) - 1
	for i > 0 && s[i].From.After(at) {
		i--
	}
	return i
}

// Rule returns the rule in force at a time.
func (s Schedule) Rule(at time.Time) Rule { return s[s.index(at)].Rule }

// Latest returns the rule that was last asked for, which may not have started.
func (s Schedule) Latest() Rule { return s[len(s)-1].Rule }

// Rules returns the value for [Tenant.Cycles].
func (s Schedule) Rules() (rules []Rule) {
	for i := 0; i < len(s) && s.Changed(); i++ {
		rules = append(rules, s[i].Rule)
	}
	return rules
}

// Zone returns the time zone in force at a time.
func (s Schedule) Zone(at time.Time) *time.Location { return s[s.index(at)].zone() }

// Window returns the cycle that holds at.
func (s Schedule) Window(at time.Time) (start, end time.Time) {
	i := s.index(at)
	e := &s[i]
	start, end = e.Window(at)
	if i > 0 {
		_, first := e.Window(e.From)
		if e.sameDays(&s[i-1]) {
			first = firstEnd(e.Window, e.From)
		}
		if at.Before(first) {
			start, end = e.From, first
		}
	}
	if i+1 < len(s) && s[i+1].From.Before(end) {
		end = s[i+1].From
	}
	return start, end
}

// firstEnd returns the end of the first window in a new time zone, which starts at the old zone's
// midnight. The hours between the two midnights are no window of their own: they would have a whole quota.
func firstEnd(window func(time.Time) (start, end time.Time), from time.Time) time.Time {
	start, end := window(from)
	if end.Sub(from) < from.Sub(start) {
		_, end = window(end)
	}
	return end
}

// Calendar returns the day, week or month that holds at, for a limit that follows
// the tenant's time zone. The window that is open when the zone changes keeps its end.
func (s Schedule) Calendar(period policy.Period, at time.Time) (start, end time.Time) {
	zone := s[0].zone()
	inZone := func(t time.Time) (start, end time.Time) { return calendarWindow(period, t, zone) }
	var seam, first time.Time
	window := func(t time.Time) (start, end time.Time) {
		if !seam.IsZero() && t.Before(first) {
			return seam, first
		}
		return inZone(t)
	}
	for i := 1; i < len(s); i++ {
		if s[i].zone() == zone {
			continue
		}
		_, next := window(s[i].From.Add(-time.Nanosecond))
		if at.Before(next) {
			break
		}
		zone, seam = s[i].zone(), next
		first = firstEnd(inZone, seam)
	}
	return window(at)
}

func calendarWindow(period policy.Period, at time.Time, zone *time.Location) (start, end time.Time) {
	if name := period.String(); name == "week" || name == "month" {
		return policy.Cycle{Weekly: name == "week", Anchor: time.Date(2024, time.January, 1, 12, 0, 0, 0, zone)}.Window(at)
	}
	year, month, day := at.In(zone).Date()
	return calendar.Midnight(year, month, day, zone), calendar.Midnight(year, month, day+1, zone)
}

// With returns the schedule after a change, made now, to another rule. A new time zone starts
// with the next cycle. New days end the open cycle at the next of them, or at once if that is
// today or would be no earlier. An earlier change that has not started is forgotten.
func (s Schedule) With(rule Rule, now time.Time) (Schedule, error) {
	cycle, err := rule.cycle()
	if err != nil {
		return nil, err
	}
	s = slices.Clone(s[:s.index(now)+1])
	open, next := &s[len(s)-1], era{rule, cycle}
	_, next.From = s.Window(now)
	switch last, coming := cycle.Window(now); {
	case next.sameDays(open) && next.zone() == open.zone():
		open.Rule.Anchor = rule.Anchor
		return s, nil
	case next.sameDays(open):
	case coming.Before(next.From) && !last.Equal(calendar.Start(now.In(next.zone()), next.zone())):
		next.From = coming
	default:
		next.From = now.Truncate(time.Second).UTC() // backlog rows keep whole seconds
	}
	if open.From.Equal(next.From) {
		s = s[:len(s)-1]
	}
	return append(s, next), nil
}
