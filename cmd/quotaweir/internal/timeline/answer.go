package timeline

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"

	"github.com/quotaweir/quotaweir/ratelimit"
)

// answer is a response's fields, spelt as expectations are.
type answer map[string]string

func decisionAnswer(d *ratelimit.Decision, allowed int) answer {
	a := limitsAnswer(d.Limits, d.Degraded)
	a["decision"], a["action"], a["reason"] = d.Verdict.String(), d.Action.String(), string(d.Reason)
	a["limit_name"], a["fallback_model"], a["detail"] = d.LimitName, d.FallbackModel, d.Detail
	a["delay"], a["retry_after"] = d.Delay.String(), d.RetryAfter.String()
	a["max_concurrency"], a["allowed"] = strconv.FormatInt(d.MaxConcurrency, 10), strconv.Itoa(allowed)
	a["warnings"], a["reservation"] = nameList(d.Warnings), strconv.FormatBool(d.Reservation != "")
	return a
}

func limitsAnswer(limits ratelimit.Statuses, degraded bool) answer {
	a := answer{"degraded": strconv.FormatBool(degraded)}
	var names []string
	for _, s := range limits {
		names = append(names, s.Limit.Name)
		for field, value := range map[string]string{
			"meter": s.Limit.Meter, "limit": s.Terms.Size.String(), "used": s.Used.String(),
			"remaining": s.Remaining.String(), "overage": s.Overage.String(), "shadow": strconv.FormatBool(s.Limit.Shadow),
			"window_start": timeText(s.WindowStart), "reset_at": timeText(s.ResetAt),
		} {
			a[limitPrefix(s.Limit.Name)+field] = value
		}
	}
	a["limits"] = nameList(names)
	if h := limits.Headline(); h != nil {
		a["remaining"], a["used"] = h.Remaining.String(), h.Used.String()
	}
	return a
}

// mismatch says how the answer falls short of e, or returns "".
func (a answer) mismatch(e expectation) string {
	got, ok := a[e.field]
	switch {
	case e.field == "error" && !ok:
		return fmt.Sprintf("there was no error, want one with %q", e.want)
	case e.field == "error" && !strings.Contains(got, e.want):
		return fmt.Sprintf("the error is %q, want one with %q", got, e.want)
	case e.field == "error", ok && got == e.want:
		return ""
	case !ok:
		return fmt.Sprintf("%s has no value, as no such limit applied; want %s", e.field, e.want)
	}
	return fmt.Sprintf("%s is %s, want %s", e.field, cmp.Or(got, `""`), cmp.Or(e.want, `""`))
}

// String shows the fields that say something, as an expect would have them.
func (a answer) String() string {
	var shown []string
	for _, field := range []string{
		"decision", "action", "reason", "limit_name", "delay", "retry_after", "fallback_model",
		"max_concurrency", "warnings", "used", "remaining", "limits",
	} {
		if value := a[field]; value != "" && value != "none" && value != "0s" && (value != "0" || field != "max_concurrency") && (value != "[]" || field == "limits") {
			shown = append(shown, field+": "+value)
		}
	}
	if detail := a["detail"]; detail != "" {
		return "{" + strings.Join(shown, ", ") + "}: " + detail
	}
	return "{" + strings.Join(shown, ", ") + "}"
}
