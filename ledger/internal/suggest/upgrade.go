package suggest

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/quotaweir/quotaweir/amount"
	quotaweirv1 "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/internal/account"
	"github.com/quotaweir/quotaweir/ledger/internal/core"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/ratelimit"
)

// limit is a cap that another plan may change.
type limit struct {
	name, meter string
	used, size  amount.Amount
	// pressed says that it is near or past its size, so a plan must raise it to be of use.
	pressed bool
	// on has its size on each plan that sets it.
	on map[string]amount.Amount
}

// UpgradeTier suggests the first later plan that fits a tenant's usage. pressed
// names the limits that have just alerted.
func UpgradeTier(ctx context.Context, c *core.Core, tx pgx.Tx, domain *policy.Domain, id string, pressed []string) error {
	tenant, err := c.Tenant(ctx, tx, id)
	if err != nil {
		return err
	}
	statuses, err := c.Engine.TenantStatus(ctx, domain.Name, id, time.Time{})
	if err != nil {
		return err
	}
	limits, err := licenseCaps(ctx, tx, domain, tenant)
	if err != nil {
		return err
	}
	for i := range statuses {
		if l, ok := planCap(domain, tenant, &statuses[i]); ok {
			l.pressed = l.pressed || slices.Contains(pressed, l.name)
			limits = append(limits, l)
		}
	}
	if !slices.ContainsFunc(limits, func(l limit) bool { return l.pressed }) {
		return nil
	}
	s := upgrade(domain, tenant, limits)
	return put(ctx, tx, s, s.GetDiffs().GetCurrentPlan()+" "+s.GetTargetPlan(), c.Now())
}

// planCap works out a quota's size on each plan. It reports false if no plan changes it.
func planCap(domain *policy.Domain, tenant *account.Tenant, s *ratelimit.Status) (limit, bool) {
	l := limit{name: s.Limit.Name, meter: s.Limit.Meter, used: s.Used, size: s.Terms.Size}
	l.pressed = s.Used > s.Terms.Size || len(s.Terms.Warn) > 0 && s.Used >= s.Terms.Warn[0]
	switch {
	case s.Limit.Shadow || s.Custom || s.Limit.Shape != policy.Quota && s.Limit.Shape != policy.Rolling:
		return l, false
	case s.Own: // A quota stands for the plans' value of its name or its meter's. A budget is the tenant's own choice.
		name, isQuota := strings.CutPrefix(s.Limit.Name, "quota:")
		if l.on = valueOnPlans(domain, name); len(l.on) == 0 {
			l.on = valueOnPlans(domain, l.meter)
		}
		return l, isQuota && len(l.on) > 0
	}
	l.on = map[string]amount.Amount{}
	for _, plan := range domain.Plans {
		in := &policy.Input{Plan: map[string]amount.Amount{}, Attributes: policy.Attributes{
			{Name: "tenant", Value: tenant.ID}, {Name: "org", Value: tenant.Org}, {Name: "plan", Value: plan.Name},
		}}
		maps.Copy(in.Plan, plan.Values)
		maps.Copy(in.Plan, tenant.Values)
		if terms, err := s.Limit.Terms(in, nil); err == nil {
			l.on[plan.Name] = terms.Size
		}
	}
	return l, slices.ContainsFunc(slices.Collect(maps.Values(l.on)), func(size amount.Amount) bool { return size != l.size })
}

func valueOnPlans(domain *policy.Domain, name string) map[string]amount.Amount {
	on := map[string]amount.Amount{}
	for _, plan := range domain.Plans {
		if value, ok := plan.Values[name]; ok {
			on[plan.Name] = value
		}
	}
	return on
}

// licenseCaps sets the org's seats and nodes against the plans' values of those names.
func licenseCaps(ctx context.Context, tx pgx.Tx, domain *policy.Domain, tenant *account.Tenant) (limits []limit, err error) {
	var caps, active [2]amount.Amount
	err = tx.QueryRow(ctx, `SELECT seats, nodes, active_seats, active_nodes FROM licenses WHERE org = $1`, tenant.Org).
		Scan(&caps[0], &caps[1], &active[0], &active[1])
	if errors.Is(err, pgx.ErrNoRows) {
		return nil, nil
	}
	for i, name := range [...]string{"seats", "nodes"} {
		l := limit{name, name, active[i] * amount.One, caps[i] * amount.One, active[i] > caps[i], valueOnPlans(domain, name)}
		if l.size > 0 && (l.pressed || len(l.on) > 0) {
			limits = append(limits, l)
		}
	}
	return limits, err
}

func (l *limit) fits(plan string) bool {
	size, set := l.on[plan]
	if l.pressed {
		return set && size >= l.used && size > l.size
	}
	return !set || size >= l.used
}

func (l *limit) diff(target string) *quotaweirv1.CapDiff {
	d := &quotaweirv1.CapDiff{LimitName: l.name, Meter: l.meter, Used: l.used.Float(), CurrentLimit: l.size.Float(), NewLimit: l.on[target].Float()}
	if l.size > 0 {
		d.UsageMultiple = math.Round(d.GetUsed()/d.GetCurrentLimit()*1e4) / 1e4
	}
	return d
}

func upgrade(domain *policy.Domain, tenant *account.Tenant, limits []limit) *quotaweirv1.Suggestion {
	current := core.PlanOf(domain, tenant.Plan)
	s := &quotaweirv1.Suggestion{Tenant: tenant.ID, Kind: upgradeTier, Diffs: &quotaweirv1.SuggestionDiffs{CurrentPlan: current.Name}}
	for _, plan := range laterPlans(domain, current) {
		if !slices.ContainsFunc(limits, func(l limit) bool { return !l.fits(plan.Name) }) {
			s.TargetPlan, s.Diffs.FeaturesGained = plan.Name, gained(current, &plan, tenant)
			break
		}
	}
	var sentences, raised []string
	for _, l := range limits {
		d := l.diff(s.GetTargetPlan())
		s.Diffs.Caps = append(s.Diffs.Caps, d)
		if l.pressed {
			sentences = append(sentences, fmt.Sprintf("Usage of %s is %v, which is %.2f times today's cap of %v.", l.name, l.used, d.GetUsageMultiple(), l.size))
		}
		if size, set := l.on[s.GetTargetPlan()]; set {
			raised = append(raised, fmt.Sprintf("%s %v", l.name, size))
		}
	}
	if s.GetTargetPlan() == "" {
		sentences = append(sentences, "No plan fits that: it takes higher limits or a larger licence.")
	} else {
		sentences = append(sentences, fmt.Sprintf("Plan %s is the first that fits, with %s.", s.GetTargetPlan(), strings.Join(raised, ", ")))
	}
	if features := s.GetDiffs().GetFeaturesGained(); len(features) > 0 {
		sentences = append(sentences, "It adds "+strings.Join(features, ", ")+".")
	}
	s.Rationale = strings.Join(sentences, " ")
	return s
}

func laterPlans(domain *policy.Domain, current *policy.Plan) []policy.Plan {
	return domain.Plans[slices.IndexFunc(domain.Plans, func(p policy.Plan) bool { return p.Name == current.Name })+1:]
}

func gained(current, target *policy.Plan, tenant *account.Tenant) []string {
	return slices.DeleteFunc(slices.Clone(target.Features), func(feature string) bool {
		return slices.Contains(current.Features, feature) || slices.Contains(tenant.Features, feature)
	})
}
