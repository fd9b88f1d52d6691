package timeline

import (
	"cmp"
	"slices"
	"time"

	"github.com/quotaweir/quotaweir/internal/yamldoc"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/ratelimit"
)

const maxTimes = 1_000_000

var (
	start = time.Date(2026, time.January, 1, 0, 0, 0, 0, time.UTC)
	// horizon keeps every instant within what Unix nanoseconds can hold.
	horizon = time.Date(2200, time.January, 1, 0, 0, 0, 0, time.UTC)

	callKeys = []string{"domain", "attributes", "cost", "usage", "idempotency_key"}
)

// step is one check or report, repeated. The clock is worked out at load.
type step struct {
	node  *node
	at    time.Time
	times int
	every time.Duration

	check  *ratelimit.Request
	report *ratelimit.Report // its Reservation is a name that as gave
	as     string
	expect []expectation
}

func (l *loader) steps(test, list *node) (steps []step) {
	items := l.List(list)
	if len(items) == 0 {
		l.Errorf(test, "a test needs steps")
	}
	now, named := start, []string{}
	for i, item := range items {
		f := l.Fields(item, "at", "after", "check", "report", "times", "every", "as", "expect")
		if at := l.time(f["at"]); !at.IsZero() {
			if i > 0 && at.Before(now) {
				l.Errorf(f["at"], "the clock cannot go back from %s", now.Format(time.RFC3339Nano))
			}
			now = at
		}
		s := step{node: item, at: now.Add(l.Duration(f["after"])), times: l.Int(f["times"], 1, maxTimes), every: l.Duration(f["every"])}
		if span := float64(s.every) * float64(s.times-1); span > float64(horizon.Sub(s.at)) {
			l.Errorf(item, "this step ends after the year 2199")
			break
		}
		now = s.at.Add(s.every * time.Duration(s.times-1))
		if l.call(&s, f, named) {
			named, steps = append(named, s.as), append(steps, s)
		}
	}
	return steps
}

// call reads what a step does, and reports false if it only moves the clock.
func (l *loader) call(s *step, f yamldoc.Fields, named []string) bool {
	if f["every"] != nil && f["times"] == nil {
		l.Errorf(f["every"], "every needs times; to wait before a step, write after")
	}
	switch {
	case f["check"] != nil && f["report"] != nil:
		l.Errorf(f["report"], "a step does one check or one report, not both")
	case f["check"] != nil:
		s.check, s.as = l.check(f["check"]), l.Text(f["as"])
		s.expect = l.expectations(f["expect"], checkFields)
	case f["report"] != nil:
		if f["as"] != nil {
			l.Errorf(f["as"], "as names a check's reservation, and a report has none")
		}
		s.report = l.report(f["report"], named)
		s.expect = l.expectations(f["expect"], reportFields)
	case len(f) != 1 || f["at"] == nil && f["after"] == nil:
		l.Errorf(s.node, "a step needs a check or a report")
	}
	return s.check != nil || s.report != nil
}

func (l *loader) check(n *node) *ratelimit.Request {
	f := l.Fields(n, append(slices.Clip(callKeys), "dry_run", "reserve")...)
	return &ratelimit.Request{
		Domain: l.Text(f["domain"]), Attributes: l.attributes(f["attributes"]), Usage: l.usage(f),
		IdempotencyKey: l.Text(f["idempotency_key"]), DryRun: l.Bool(f["dry_run"]), Reserve: l.Bool(f["reserve"]),
	}
}

func (l *loader) report(n *node, named []string) *ratelimit.Report {
	f := l.Fields(n, append(slices.Clip(callKeys), "reservation")...)
	r := &ratelimit.Report{
		Domain: l.Text(f["domain"]), Attributes: l.attributes(f["attributes"]), Usage: l.usage(f),
		IdempotencyKey: l.Text(f["idempotency_key"]), Reservation: l.Text(f["reservation"]),
	}
	if r.Reservation != "" && !slices.Contains(named, r.Reservation) {
		l.Errorf(f["reservation"], "no earlier check of this test has as: %s", r.Reservation)
	}
	return r
}

func (l *loader) attributes(n *node) (attrs policy.Attributes) {
	for _, p := range l.Pairs(n) {
		value, _ := l.Scalar(p.Value)
		attrs = append(attrs, policy.Attribute{Name: p.Key.Text, Value: value})
	}
	return attrs
}

func (l *loader) usage(f yamldoc.Fields) ratelimit.Usage {
	usage := ratelimit.Usage{}
	for _, p := range l.Pairs(f["usage"]) {
		usage[p.Key.Text] = l.Amount(p.Value)
	}
	if cost := cmp.Or(f["cost"], f["usage"].Get("cost")); cost != nil {
		usage["cost"] = l.Amount(cost)
	}
	return usage
}
