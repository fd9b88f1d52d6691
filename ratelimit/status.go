package ratelimit

import (
	"context"
	"slices"
	"time"

	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/store"
)

// Status says where each limit that applies to attrs stands. It writes nothing.
func (e *Engine) Status(ctx context.Context, domain string, attrs policy.Attributes) (Statuses, error) {
	s, subjects, err := e.openReading(ctx, domain, attrs)
	if err != nil {
		return nil, err
	}
	defer s.close()
	sel, _ := s.selectItems(subjects, pricing{at: s.now, unpriced: true}) // what is not priced cannot fail
	return s.read(ctx, sel.Items)
}

// TenantStatus says where a tenant's limits stand in the windows that hold at,
// or now if at is zero: its own limits, whatever their scope, and the policy's
// that count by tenant or org alone and either match it or have counted for it.
func (e *Engine) TenantStatus(ctx context.Context, domain, tenant string, at time.Time) (Statuses, error) {
	s, err := e.open(domain)
	if err != nil {
		return nil, err
	}
	defer s.close()
	if at.IsZero() {
		at = s.now
	}
	var items []item
	sub := s.subjectOf(policy.Attributes{{Name: attrTenant, Value: tenant}})
	for i, l := range slices.Concat(s.domain.Limits, sub.ownLimits(s.domain)) {
		key, ok := tenantKey(l, sub.Attributes)
		it := item{Own: i >= len(s.domain.Limits), sender: sub, limit: l, key: key}
		if ok && s.locate(&it, s.appendKey(nil, key, it.Own), at) == nil {
			items = append(items, it)
		}
	}
	all, err := s.read(ctx, items)
	return slices.DeleteFunc(all, func(st Status) bool {
		_, matches := st.Limit.Match(&sub.Input)
		return !st.Own && !matches && st.Used == 0
	}), err
}

func tenantKey(l *policy.Limit, attrs policy.Attributes) (key policy.Attributes, ok bool) {
	for _, name := range l.Key {
		value := attrs.Get(name)
		if (name != attrTenant && name != attrOrg) || value == "" {
			return nil, false
		}
		key = append(key, policy.Attribute{Name: name, Value: value})
	}
	return key, len(key) > 0
}

// subjectOf makes a subject from attributes that need no verifying.
func (s *scope) subjectOf(attrs policy.Attributes) *subject {
	// Only for the defaults: the values may be hashes, which no rule should touch.
	if defaults, err := s.domain.Prepare(nil, nil); err == nil {
		attrs = slices.Concat(attrs, defaults)
	}
	sub := &subject{Input: policy.Input{Attributes: attrs}}
	s.joinAccount(sub, nil)
	return sub
}

// CountsTokens reports whether a limit on tokens or their price applies to attrs.
func (e *Engine) CountsTokens(ctx context.Context, domain string, attrs policy.Attributes) bool {
	s, subjects, err := e.openReading(ctx, domain, attrs)
	if err != nil {
		return false // a check will give the cause
	}
	defer s.close()
	return slices.ContainsFunc(s.format.match(s, subjects), func(h hit) bool { return s.domain.CountsTokens(h.Limit.Meter) })
}

func (e *Engine) openReading(ctx context.Context, domain string, attrs policy.Attributes) (s *scope, subjects []subject, err error) {
	descriptors := []Descriptor{{Attributes: attrs}}
	if err = checkBounds(descriptors, "", nil); err != nil {
		return nil, nil, err
	}
	if s, err = e.open(domain); err != nil {
		return nil, nil, err
	}
	if subjects, err = s.identify(ctx, descriptors, admission{}); err != nil {
		s.close()
		return nil, nil, asError(err)
	}
	return s, subjects, nil
}

// read asks the store, and never the local stand-in, whose numbers would pass for the truth.
func (s *scope) read(ctx context.Context, items []item) (Statuses, error) {
	if len(items) == 0 {
		return Statuses{}, nil
	}
	op := s.moveByAmounts(items, s.now)
	op.DryRun = true
	result, err := s.store.Apply(ctx, op)
	if err != nil {
		return nil, unavailable(err)
	}
	return statuses(items, op, &result), nil
}

// statuses describes items after an op that has no ceilings.
func statuses(items []item, op *store.Op, result *store.Result) Statuses {
	out := make(Statuses, 0, len(items))
	for i := range items {
		it, move := &items[i], op.Charges[i].Amount
		if it.level = result.Levels[i]; result.Outcome == store.Gone {
			move = 0
		}
		if !it.Throttle {
			out = append(out, Status{})
			it.status(&out[len(out)-1], op.Now, move)
		}
	}
	return out
}
