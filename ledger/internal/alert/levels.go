package alert

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/ratelimit"
)

// A calendar window's marks outlast any late event, even with a long raw retention.
const markGrace = 400 * 24 * time.Hour

// level is where one of a tenant's quotas stands.
type level struct {
	ratelimit.Status
	tenant string
	// domain is empty for the tenant's own limit.
	domain string
	// denied says that the limit has denied a request in this window.
	denied bool
}

func (l *level) budget() (name string, ok bool) {
	name, ok = strings.CutPrefix(l.Limit.Name, "budget:")
	return name, ok && l.Own
}

// alerts returns one for each threshold that l is past, lowest first.
func (l *level) alerts(now time.Time) []Alert {
	var list []Alert
	size := l.Terms.Size
	nearing := func(past bool) {
		for _, warn := range l.Terms.Warn {
			if l.Used >= max(warn, amount.Smallest) && warn > size == past {
				list = append(list, l.alert(QuotaNearing, Warn, warn, now, "has reached its warning level of "+warn.String(), nil))
			}
		}
	}
	nearing(false)
	action := policy.Block
	if len(l.Terms.Bands) > 0 {
		action = l.Terms.Bands[0].Action
	}
	severity, more := Warn, map[string]any{"action": action.String()}
	if action == policy.Block {
		severity = Error
	} else if model := l.Terms.Bands[0].Model; model != "" {
		more["fallback_model"] = model
	}
	// A budget that blocks is never overspent by requests: its denial is the sign.
	if _, budget := l.budget(); budget && (l.Used > size || l.denied) {
		list = append(list, l.alert(BudgetExceeded, severity, size, now, "is spent, and its action is "+action.String(), more))
	} else if l.Used > size {
		list = append(list, l.alert(QuotaExceeded, severity, size, now, "is exceeded", more))
	}
	nearing(true)
	if hard := l.Terms.Until(len(l.Terms.Bands) - 1); l.blocked(hard) {
		list = append(list, l.alert(HardBlock, Error, hard, now, "is denying requests at its hard limit of "+hard.String(), nil))
	}
	return list
}

// blocked tells a denial at the hard limit from one by a throttle, or for a delay that was too long.
func (l *level) blocked(hard amount.Amount) bool {
	slows := slices.ContainsFunc(l.Terms.Bands, func(b policy.Band) bool { return b.Action == policy.Throttle || b.Action == policy.Delay })
	return l.denied && hard != amount.Unlimited && (!slows || l.Used >= hard)
}

func (l *level) alert(code, severity string, threshold amount.Amount, now time.Time, what string, more map[string]any) Alert {
	a := Alert{
		Tenant: l.tenant, Code: code, Severity: severity,
		Message:   fmt.Sprintf("%s %s: %v of %v %s used", l.Limit.Name, what, l.Used, l.Terms.Size, l.Limit.Meter),
		Threshold: fmt.Sprintf("%q %q %q %s %v", l.domain, l.Limit.Name, l.Limit.Meter, l.Limit.Period, threshold),
		Context: map[string]any{
			"limit_name": l.Limit.Name, "meter": l.Limit.Meter, "used": l.Used.Float(), "limit": l.Terms.Size.Float(),
			"threshold": threshold.Float(), "window_start": l.WindowStart.UTC().Format(time.RFC3339),
		},
	}
	maps.Copy(a.Context, more)
	if l.domain != "" {
		a.Context["domain"] = l.domain
	}
	if l.Limit.Shape == policy.Rolling {
		// A trailing window has no start of its own, so its period runs from the alert.
		a.Until = now.Add(l.Limit.Period.Length())
		return a
	}
	a.Threshold += fmt.Sprintf(" %d", l.WindowStart.Unix())
	a.Until = l.ResetAt.Add(markGrace)
	a.Context["reset_at"] = l.ResetAt.UTC().Format(time.RFC3339)
	return a
}
