package policy

import (
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/quotaweir/quotaweir/internal/yamldoc"
)

var (
	periodNames = []string{"second", "minute", "hour", "day", "week", "month", "year", "cycle"}
	periodUnits = []calendarUnit{clockUnit, clockUnit, clockUnit, calendarDay, calendarWeek, calendarMonth, calendarYear, billingCycle}
	// periodLengths go with periodNames, for where a period must have a fixed length.
	periodLengths = []time.Duration{time.Second, time.Minute, time.Hour, day, week, 30 * day, 365 * day, 30 * day}
)

func (c *compiler) period(shape Shape, per, timezone *node) Period {
	text := strings.TrimSpace(c.Text(per))
	zone := c.zone(timezone)
	if text == "" {
		return Period{}
	}
	if shape != Quota && timezone != nil {
		c.Warnf(timezone, "timezone has no effect on a %s limit, which follows no calendar", shape)
	}
	i := slices.Index(periodNames, strings.TrimSuffix(strings.ToLower(text), "s"))
	if i < 0 {
		if shape == Quota && zone != time.UTC {
			c.Errorf(timezone, "windows of %s count from the Unix epoch: timezone needs a named per, such as day", text)
		}
		return c.durationPeriod(per, text)
	}
	p, unit := fixedPeriod(periodLengths[i]), periodUnits[i]
	switch {
	case shape == Rolling && unit >= calendarMonth, shape == Rate && unit == billingCycle:
		c.Errorf(per, "a %s limit needs a fixed length, and a %s has none: write %dd", shape, periodNames[i], p.length/day)
	case shape != Quota, unit <= calendarDay && zone == time.UTC:
	default:
		if p.unit, p.zone = unit, zone; unit >= calendarWeek {
			p.text = periodNames[i]
		}
		if unit >= calendarMonth {
			p.length = 0
		}
	}
	return p
}

func (c *compiler) durationPeriod(per *node, text string) Period {
	length, err := yamldoc.ParseDuration(text)
	switch {
	case text[0] < '0' || text[0] > '9':
		c.Errorf(per, "per cannot be %q%s", text, yamldoc.Hint(text, append(slices.Clip(periodNames), "or a duration such as 5m")))
	case err != nil:
		c.Errorf(per, "per: %v", err)
	case length == 0 || length%time.Millisecond != 0:
		c.Errorf(per, "per must be a whole number of milliseconds above 0")
	}
	return fixedPeriod(length)
}

// zones shares each zone's tables between limits, tenants and reloads.
var zones sync.Map

func (c *compiler) zone(n *node) *time.Location {
	name := c.Text(n)
	if name == "" || strings.EqualFold(name, "UTC") {
		return time.UTC
	}
	cached, _ := zones.Load(name)
	if zone, ok := cached.(*time.Location); ok {
		return zone
	}
	zone, err := time.LoadLocation(name)
	// Replicas may disagree on what is local.
	if err != nil || strings.EqualFold(name, "Local") || name == "localtime" {
		c.Errorf(n, "%q is not an IANA time zone, such as Europe/Berlin", name)
		return time.UTC
	}
	zones.Store(name, zone)
	return zone
}

func (c *compiler) lease(n *node) time.Duration {
	if n == nil {
		return defaultLease
	}
	return c.positive(n)
}

func (c *compiler) positive(n *node) time.Duration {
	before := c.Failures()
	d := c.Duration(n)
	if d < time.Millisecond && c.Failures() == before {
		c.Errorf(n, "%s must be at least 1ms", n.Name)
	}
	return d
}
