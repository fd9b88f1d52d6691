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
	c, err := e.beginReading(ctx, domain, attrs)
	if err != nil {
		return nil, err
	}
	defer c.end()
	if err := c.selectItems(); err != nil {
		return nil, asError(err)
	}
	return c.read(ctx)
}

// TenantStatus says where a tenant's limits stand in the windows that hold at,
// or now if at is zero: its own limits, whatever their scope, and the policy's
// that count by tenant or org alone and either match it or have counted for it.
func (e *Engine) TenantStatus(ctx context.Context, domain, tenant string, at time.Time) (Statuses, error) {
	c, err := e.begin(domain, reading)
	if err != nil {
		return nil, err
	}
	defer c.end()
	if !at.IsZero() {
		c.at = at
	}
	s := c.subjectOf(policy.Attributes{{Name: attrTenant, Value: tenant}})
	for i, l := range slices.Concat(c.domain.Limits, c.ownLimits(s)) {
		key, ok := tenantKey(l, s.Attributes)
		if it := (item{Own: i >= len(c.domain.Limits)}); ok && c.locate(&it, l, key) == nil {
			c.Items = append(c.Items, it)
		}
	}
	all, err := c.read(ctx)
	return slices.DeleteFunc(all, func(st Status) bool {
		_, matches := st.Limit.Match(&s.Input)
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

// subjectOf makes the call's one subject from attributes that need no verifying.
func (c *call) subjectOf(attrs policy.Attributes) *subject {
	// Only for the defaults: the values may be hashes, which no rule should touch.
	if defaults, err := c.domain.Prepare(nil, nil); err == nil {
		attrs = slices.Concat(attrs, defaults)
	}
	c.subjects = append(c.subjects[:0], subject{Input: policy.Input{Attributes: attrs}})
	c.joinAccount(&c.subjects[0], nil)
	return &c.subjects[0]
}

// CountsTokens reports whether a limit on tokens or their price applies to attrs.
func (e *Engine) CountsTokens(ctx context.Context, domain string, attrs policy.Attributes) bool {
	c, err := e.beginReading(ctx, domain, attrs)
	if err != nil {
		return false // a check will give the cause
	}
	defer c.end()
	if len(c.subjects) == 0 {
		return false
	}
	c.match(&c.subjects[0])
	return slices.ContainsFunc(c.matches, func(m policy.Match) bool { return c.domain.CountsTokens(m.Limit.Meter) })
}

func (e *Engine) beginReading(ctx context.Context, domain string, attrs policy.Attributes) (*call, error) {
	descriptors := []Descriptor{{Attributes: attrs}}
	if err := checkBounds(descriptors, ""); err != nil {
		return nil, err
	}
	c, err := e.begin(domain, reading)
	if err != nil {
		return nil, err
	}
	if err := c.identify(ctx, descriptors); err != nil {
		c.end()
		return nil, asError(err)
	}
	return c, nil
}

// read asks the store, and never the local stand-in, whose numbers would pass for the truth.
func (c *call) read(ctx context.Context) (Statuses, error) {
	var result store.Result
	if len(c.Items) > 0 {
		c.moveByAmounts()
		c.op.DryRun = true
		var err error
		if result, err = c.store.Apply(ctx, &c.op); err != nil {
			return nil, unavailable(err)
		}
	}
	return c.statuses(result.Levels, false), nil
}
