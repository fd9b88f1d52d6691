package policy_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/policy"
)

// domain compiles a policy that is given without its name.
func domain(t testing.TB, text string) *policy.Domain {
	t.Helper()
	set, err := policy.Parse("test.yaml", []byte("domain: test\n"+text))
	if err != nil {
		t.Fatal(err)
	}
	return set.Domain("")
}

// attrs reads "a=1 b=2".
func attrs(text string) (list policy.Attributes) {
	for field := range strings.FieldsSeq(text) {
		name, value, _ := strings.Cut(field, "=")
		list = append(list, policy.Attribute{Name: name, Value: value})
	}
	return list
}

// amounts reads "a=1 b=0.5".
func amounts(t testing.TB, text string) map[string]amount.Amount {
	t.Helper()
	m := map[string]amount.Amount{}
	for _, a := range attrs(text) {
		var err error
		if m[a.Name], err = amount.Parse(a.Value); err != nil {
			t.Fatal(err)
		}
	}
	return m
}

func show(list policy.Attributes) string {
	var fields []string
	for _, a := range list {
		fields = append(fields, a.Name+"="+a.Value)
	}
	return strings.Join(fields, " ")
}

// outcome is a value as text, or the error if there is one, which must be Invalid.
func outcome(value any, err error) string {
	if invalid, ok := errors.AsType[*policy.Invalid](err); ok {
		return "invalid: " + invalid.Message
	} else if err != nil {
		return "an error of the wrong type: " + err.Error()
	}
	return fmt.Sprint(value)
}

// selected runs raw attributes through a domain as the engine does, and gives "limit(key) ...".
func selected(d *policy.Domain, raw policy.Attributes, claims map[string]any) string {
	if d.Bypassed(raw) {
		return "bypassed"
	}
	prepared, err := d.Prepare(raw, claims)
	if err != nil {
		return outcome(nil, err)
	}
	var found []string
	for _, m := range d.Select(nil, &policy.Input{Attributes: prepared}) {
		found = append(found, outcome(m.Limit.Name+"("+show(m.Key)+")", m.Err))
	}
	return strings.Join(found, " ")
}
