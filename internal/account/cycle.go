package account

import (
	"fmt"
	"sync"
	"time"

	"github.com/quotaweir/quotaweir/policy"
)

// zones keeps each time zone once, however many tenants are in it.
var zones sync.Map

// Cycle returns the tenant's billing cycle.
func (t *Tenant) Cycle() (policy.Cycle, error) {
	zone, known := zones.Load(t.Timezone)
	if !known {
		loaded, err := time.LoadLocation(t.Timezone)
		if err != nil {
			return policy.Cycle{}, fmt.Errorf("timezone: %w", err)
		}
		zone, _ = zones.LoadOrStore(t.Timezone, loaded)
	}
	date := t.Anchor
	if date == "" {
		date = "2024-01-01" // a Monday and the first of a month
	}
	day, err := time.Parse(time.DateOnly, date)
	if err != nil {
		return policy.Cycle{}, fmt.Errorf("anchor %q is not a date such as 2026-01-31", date)
	}
	// Noon, because some zones skip midnight.
	anchor := time.Date(day.Year(), day.Month(), day.Day(), 12, 0, 0, 0, zone.(*time.Location))
	return policy.Cycle{Weekly: t.Weekly, Anchor: anchor}, nil
}
