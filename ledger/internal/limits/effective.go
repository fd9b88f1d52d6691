package limits

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/quotaweir/quotaweir/amount"
	quotaweirv1 "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/internal/account"
	"github.com/quotaweir/quotaweir/ledger/internal/core"
	"github.com/quotaweir/quotaweir/ledger/internal/rpc"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/ratelimit"
)

func (s *service) GetEffectiveLimits(ctx context.Context, r *quotaweirv1.GetEffectiveLimitsRequest) (*quotaweirv1.GetEffectiveLimitsResponse, error) {
	var (
		t    *account.Tenant
		caps []*quotaweirv1.EffectiveLimit
	)
	err := s.Guard.Tenant(ctx, rpc.Read, r, func(tx pgx.Tx, c rpc.Caller) (err error) {
		if t, err = s.Tenant(ctx, tx, c.Tenant); err != nil {
			return err
		}
		for _, list := range s.Effective {
			more, err := list(ctx, tx, t)
			if err != nil {
				return err
			}
			caps = append(caps, more...)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	domain, err := s.Domain()
	if err != nil {
		return nil, err
	}
	if err := s.Refresh(ctx); err != nil {
		return nil, s.Guard.Status(ctx, err)
	}
	statuses, err := s.Engine.TenantStatus(ctx, domain.Name, t.ID, time.Time{})
	if err != nil {
		return nil, s.Guard.Status(ctx, err)
	}
	plan := core.PlanOf(domain, t.Plan)
	out := &quotaweirv1.GetEffectiveLimitsResponse{
		Tenant: t.ID, Plan: plan.Name, Values: rpc.Floats(core.Overridden(plan, t.Values)),
		Features: slices.Compact(slices.Sorted(slices.Values(slices.Concat(plan.Features, t.Features)))),
	}
	for i := range statuses {
		out.Limits = append(out.Limits, effective(&statuses[i], source(&statuses[i], t, plan)))
	}
	out.Limits = append(out.Limits, caps...)
	return out, nil
}

func effective(st *ratelimit.Status, source string) *quotaweirv1.EffectiveLimit {
	e := &quotaweirv1.EffectiveLimit{
		Name: st.Limit.Name, Source: source, Meter: st.Limit.Meter, Shape: st.Limit.Shape.String(), Period: st.Limit.Period.String(),
		Limit: st.Terms.Size.Float(), Action: policy.Block.String(),
		Used: st.Used.Float(), Remaining: st.Remaining.Float(), Overage: st.Overage.Float(),
		WindowStart: rpc.Timestamp(&st.WindowStart), ResetAt: rpc.Timestamp(&st.ResetAt), Recorded: st.Limit.Record, Shadow: st.Limit.Shadow,
	}
	if len(st.Terms.Bands) > 0 {
		e.Action = st.Terms.Bands[0].Action.String()
	}
	// With no band, the index is policy.Within.
	if last := st.Terms.Until(len(st.Terms.Bands) - 1); last != amount.Unlimited {
		e.HardLimit = new(last.Float())
	}
	return e
}

// source finds where a limit's numbers come from, by seeing which values they follow.
func source(st *ratelimit.Status, t *account.Tenant, plan *policy.Plan) string {
	sameWith := func(values map[string]amount.Amount) bool {
		attributes := policy.Attributes{{Name: "tenant", Value: t.ID}, {Name: "org", Value: t.Org}, {Name: "plan", Value: plan.Name}}
		terms, err := st.Limit.Terms(&policy.Input{Attributes: attributes, Plan: values}, nil)
		return err == nil && terms.Size == st.Terms.Size && terms.Rate == st.Terms.Rate && slices.Equal(terms.Bands, st.Terms.Bands)
	}
	moved := core.Overridden(plan, t.Values)
	for name, a := range moved {
		moved[name] = a.Add(a).Add(amount.One)
	}
	switch {
	case st.Custom:
		return "custom"
	case st.Own && strings.HasPrefix(st.Limit.Name, core.QuotaPrefix):
		return "quota"
	case st.Own:
		return "budget"
	case len(t.Values) > 0 && !sameWith(plan.Values):
		return "override"
	case !sameWith(moved) || !sameWith(nil):
		return "plan"
	}
	return "policy"
}
