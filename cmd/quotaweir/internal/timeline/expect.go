package timeline

import (
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/quotaweir/quotaweir/internal/yamldoc"
	"github.com/quotaweir/quotaweir/ratelimit"
)

// expectation compares text: both sides are first put in one spelling.
type expectation struct {
	node  *node
	field string
	want  string
}

// reader gives the spelling of an expected value.
type reader func(*loader, *node) string

var (
	reportFields = map[string]reader{
		"remaining": readAmount, "used": readAmount, "degraded": readBool, "error": (*loader).Text, "limits": readLimitNames,
	}
	checkFields = with(reportFields, map[string]reader{
		"decision": readChoice("allow", "delay", "deny"),
		"action":   readChoice("none", "warn", "delay", "fallback_model", "throttle", "block"),
		"reason": readChoice(string(ratelimit.OverLimit), string(ratelimit.TooLarge), string(ratelimit.DelayTooLong),
			string(ratelimit.InvalidRequest), string(ratelimit.Unauthenticated), string(ratelimit.Forbidden), string(ratelimit.StoreUnavailable)),
		"limit_name": readText, "fallback_model": readText, "delay": readDuration, "retry_after": readDuration,
		"max_concurrency": readAmount, "allowed": readAmount, "reservation": readBool,
		"warnings": func(l *loader, n *node) string { return nameList(l.Texts(n)) },
	})
	limitFields = map[string]reader{
		"name": readText, "meter": readText, "limit": readAmount, "used": readAmount, "remaining": readAmount,
		"overage": readAmount, "window_start": readTime, "reset_at": readTime, "shadow": readBool,
	}
)

func with(a, b map[string]reader) map[string]reader {
	maps.Copy(b, a)
	return b
}

func (l *loader) expectations(n *node, fields map[string]reader) []expectation {
	list := l.expectFields(n, fields, "")
	if n.Get("error") != nil && len(list) > 1 {
		l.Errorf(n, "a call that ends in an error has no other field to expect")
	}
	if limits := n.Get("limits"); limits != nil {
		for _, item := range limits.Items {
			if name := item.Get("name"); name != nil {
				list = append(list, l.expectFields(item, limitFields, limitPrefix(name.Text))...)
			}
		}
	}
	return list
}

func (l *loader) expectFields(n *node, fields map[string]reader, prefix string) (list []expectation) {
	names := slices.Sorted(maps.Keys(fields))
	f := l.Fields(n, names...)
	for _, name := range names {
		if value := f[name]; value != nil && name != "name" {
			list = append(list, expectation{value, prefix + name, fields[name](l, value)})
		}
	}
	return list
}

func readLimitNames(l *loader, n *node) string {
	var names []string
	for _, item := range l.List(n) {
		if item.Kind == yamldoc.Map {
			if item.Get("name") == nil {
				l.Errorf(item, "an entry of limits needs a name")
			}
			item = item.Get("name")
		}
		names = append(names, l.Text(item))
	}
	return nameList(names)
}

func readAmount(l *loader, n *node) string   { return l.Amount(n).String() }
func readBool(l *loader, n *node) string     { return strconv.FormatBool(l.Bool(n)) }
func readDuration(l *loader, n *node) string { return l.Duration(n).String() }
func readTime(l *loader, n *node) string     { return timeText(l.time(n)) }

func readText(l *loader, n *node) string {
	text, _ := l.Scalar(n)
	return text
}

func readChoice(choices ...string) reader {
	return func(l *loader, n *node) string {
		if n.Kind == yamldoc.Scalar && n.Text == "" {
			return ""
		}
		return choices[max(0, l.Choice(n, choices...))]
	}
}

func nameList(names []string) string {
	return "[" + strings.Join(slices.Sorted(slices.Values(names)), ", ") + "]"
}

func limitPrefix(name string) string { return "limits[" + name + "]." }

func timeText(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return t.UTC().Format(time.RFC3339Nano)
}
