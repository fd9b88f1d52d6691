package ratelimit

import (
	"context"
	"slices"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/policy"
)

// tree is the format of envoyproxy/ratelimit, with that program's rules.
type tree struct{}

func formatOf(d *policy.Domain) format {
	if d.Tree {
		return tree{}
	}
	return native{}
}

// prepare leaves a descriptor as it came: no entry is a token or a tenant.
func (tree) prepare(context.Context, *scope, *subject, admission) error { return nil }

// match finds each descriptor's one rule, and drops those that are unlimited or that another replaces.
func (tree) match(s *scope, subjects []subject) []hit {
	hits := reuse(&s.spare.hits, len(subjects))
	var replaced []string
	for i := range subjects {
		sub := &subjects[i]
		matches := append(reuse(&s.spare.matches, 1), policy.Match{Limit: sub.override, Key: sub.Attributes})
		if sub.override == nil {
			matches = s.domain.Select(matches[:0], &sub.Input)
		}
		for _, m := range matches {
			if rule := m.Limit.Rule; rule != nil && len(subjects) > 1 {
				replaced = append(replaced, rule.Replaces...)
			}
			if sub.unlimited = m.Limit.Rule != nil && m.Limit.Rule.Unlimited; !sub.unlimited {
				hits = append(hits, hit{Match: m, subject: i, regardless: sub.regardless})
			}
		}
	}
	return slices.DeleteFunc(hits, func(h hit) bool {
		rule := h.Limit.Rule
		return rule != nil && rule.Name != "" && slices.Contains(replaced, rule.Name)
	})
}

// merge adds up: each descriptor is charged, a repeated one too.
func (tree) merge(it *item, added item) {
	it.Amount = it.Amount.Add(added.Amount)
	it.Judged, it.regardless = it.Amount, it.regardless || added.regardless
}

func (tree) join(descriptors []Descriptor) []Descriptor { return descriptors }

// recalls only a lone rule: of several, one with room may lift another's denial.
func (tree) recalls(items []item) bool { return len(items) <= 1 }

// relent lets the quota_mode rules go over while one of them has room.
func (tree) relent(sel selection) bool {
	room, otherDenial := false, false
	for _, r := range sel.reaches { // a repeated descriptor may have room the first time only
		it := &sel.Items[r.item]
		inQuotaMode := it.limit.Rule != nil && it.limit.Rule.QuotaMode
		waived := it.advisory && !it.Shadow
		room = room || (inQuotaMode && !waived && (!it.denies() || !it.exceededBy(r.upTo)))
		otherDenial = otherDenial || (!inQuotaMode && it.denies())
	}
	if !room || otherDenial {
		return false
	}
	for i := range sel.Items {
		it := &sel.Items[i]
		it.advisory = it.advisory || it.denies()
		it.done = it.regardless // the refused attempt has charged it
	}
	return true
}

// describe gives each descriptor its rule. A repeated one sees it before its later repeats are counted.
func (tree) describe(d *Decision, sel selection, admitted bool) {
	for i := range sel.subjects {
		d.Descriptors[sel.subjects[i].descriptor].Unlimited = sel.subjects[i].unlimited
	}
	for _, r := range sel.reaches {
		it := &sel.Items[r.item]
		s := &d.Limits[it.shown]
		if r.upTo < it.Amount {
			part := *it
			part.Amount, s = r.upTo, new(Status)
			part.status(s, d.Time, part.moved(admitted))
			s.Denied = it.reason != "" && it.exceededBy(r.upTo)
		}
		d.Descriptors[r.descriptor].Status = s
	}
}

// exceededBy reports whether an amount does not fit in what the item had left.
func (it *item) exceededBy(spend amount.Amount) bool {
	return max(spend, amount.Smallest) > it.Terms.Size-it.level.Used
}
