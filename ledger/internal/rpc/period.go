package rpc

import "time"

// WholeHours refuses a period of less than a day if a bound of it divides an hour that has something
// to tell: totals are kept by the hour, so the answer would be another period's. holds reports
// whether that is so of the hour which starts at a time. An end in the hour that is still running divides nothing.
func WholeHours(from, to, now time.Time, holds func(hour, bound time.Time) (bool, error)) error {
	const shortestDay, clockError = 23 * time.Hour, time.Minute
	if to.Sub(from) >= shortestDay {
		return nil
	}
	check := func(field string, bound time.Time) error {
		hour := bound.Truncate(time.Hour)
		if hour.Equal(bound) {
			return nil
		}
		if divided, err := holds(hour, bound); err != nil || !divided {
			return err
		}
		return Invalid(field, "divides an hour, and totals are kept by the hour: give %s or %s",
			hour.UTC().Format(time.RFC3339), hour.Add(time.Hour).UTC().Format(time.RFC3339))
	}
	if err := check("from", from); err != nil || to.After(now.Add(-clockError)) {
		return err
	}
	return check("to", to)
}
