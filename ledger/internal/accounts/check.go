package accounts

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	quotaweirv1 "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/ledger/internal/core"
	"github.com/quotaweir/quotaweir/ledger/internal/rpc"
	"github.com/quotaweir/quotaweir/policy"
)

// calendarAnchor is a Monday and the first of a month.
const calendarAnchor = "2024-01-01"

// checkCycle fills in the defaults of a tenant's billing cycle, and checks it.
func checkCycle(t *quotaweirv1.Tenant) error {
	t.Timezone, t.Cycle, t.CycleAnchor = cmp.Or(t.Timezone, "UTC"), cmp.Or(t.Cycle, "month"), cmp.Or(t.CycleAnchor, calendarAnchor)
	// These names load on some machines, but mean different things on each.
	local := t.Timezone == "Local" || t.Timezone == "localtime" || strings.HasPrefix(t.Timezone, "posix") || strings.HasPrefix(t.Timezone, "right/")
	if _, err := time.LoadLocation(t.Timezone); err != nil || local || strings.Contains(t.Timezone, "//") || strings.Contains(t.Timezone, ".") {
		return rpc.Invalid("timezone", "%.64q is not an IANA time zone such as Europe/Paris", t.Timezone)
	}
	if day, err := time.Parse(time.DateOnly, t.CycleAnchor); err != nil || day.Year() < 1970 {
		return rpc.Invalid("cycle_anchor", "%.64q is not a date such as 2026-01-31", t.CycleAnchor)
	}
	return rpc.OneOf("cycle", t.Cycle, "month", "week")
}

func valueField(name string) string { return fmt.Sprintf("values.%.64s", name) }

func overrides(t *quotaweirv1.Tenant) (values map[string]amount.Amount, err error) {
	values = make(map[string]amount.Amount, len(t.Values))
	for name, f := range t.Values {
		if values[name], err = rpc.Amount(valueField(name), f); err != nil {
			return nil, err
		}
	}
	return values, nil
}

// checkPlan fills in the default plan, and checks the plan and its overrides against the policy.
func checkPlan(domain *policy.Domain, t *quotaweirv1.Tenant, overrides map[string]amount.Amount) error {
	var plans []string
	known := map[string]amount.Amount{}
	for _, p := range domain.Plans {
		plans = append(plans, p.Name)
		maps.Copy(known, p.Values)
	}
	switch {
	case t.Plan == "":
		t.Plan = core.PlanOf(domain, "").Name
	case len(plans) == 0:
		return rpc.Invalid("plan", "the domain %s has no plans", domain.Name)
	case !slices.Contains(plans, t.Plan):
		return rpc.OneOf("plan", t.Plan, plans...)
	}
	if len(overrides) == 0 {
		return nil
	}
	names := slices.Sorted(maps.Keys(overrides))
	for _, name := range names {
		if _, ok := known[name]; !ok {
			return rpc.Invalid(valueField(name), "no plan has this value; they have: %s", cmp.Or(strings.Join(slices.Sorted(maps.Keys(known)), ", "), "none"))
		}
	}
	plan := core.PlanOf(domain, t.Plan)
	values := core.Overridden(plan, overrides)
	for _, limit := range domain.Limits {
		// A fault that the plan has by itself is not the overrides'.
		fault := termsFault(limit, t, values)
		if fault == nil || termsFault(limit, t, plan.Values) != nil {
			continue
		}
		culprit := slices.IndexFunc(names, func(name string) bool {
			return termsFault(limit, t, core.Overridden(plan, map[string]amount.Amount{name: overrides[name]})) != nil
		})
		if culprit < 0 {
			return rpc.Invalid("values", "%v", fault)
		}
		return rpc.Invalid(valueField(names[culprit]), "%v", fault)
	}
	return nil
}

// termsFault says why a limit makes no sense with these values, if it does not.
func termsFault(limit *policy.Limit, t *quotaweirv1.Tenant, values map[string]amount.Amount) error {
	in := &policy.Input{Plan: values, Attributes: policy.Attributes{{Name: "tenant", Value: t.Id}, {Name: "org", Value: t.Org}, {Name: "plan", Value: t.Plan}}}
	terms, err := limit.Terms(in, nil)
	if err != nil || limit.Shape == policy.Rate || len(terms.Bands) == 0 || terms.Bands[0].Until > terms.Size {
		return err
	}
	// Terms raises a band's end to the quota. With a quota of 0 it shows as written.
	var zero amount.Amount
	bare, err := limit.Terms(in, &zero)
	if err == nil && len(bare.Bands) > 0 && bare.Bands[0].Until < terms.Size {
		return fmt.Errorf("the limit %s would have a hard limit (%v) below its quota (%v)", limit.Name, bare.Bands[0].Until, terms.Size)
	}
	return nil
}
