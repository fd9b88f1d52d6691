package ratelimit

import (
	"slices"

	"github.com/quotaweir/quotaweir/policy"
)

func (s *scope) explain(d *Decision, p *plan) []Explanation {
	limits := s.domain.Limits
	if len(p.subjects) > 0 {
		limits = slices.Concat(limits, p.subjects[0].ownLimits(s.domain))
	}
	out := make([]Explanation, len(limits))
	for i, l := range limits {
		out[i].Limit = l
		if at := slices.IndexFunc(p.Items, func(it item) bool { return it.limit == l && !it.Throttle }); at >= 0 {
			out[i].Key = s.Redact(s.domain, p.Items[at].key)
		} else {
			out[i].Why = whyNot(d, l, p.subjects)
		}
	}
	return out
}

func whyNot(d *Decision, l *policy.Limit, subjects []subject) string {
	switch {
	case !d.Domain.Enabled:
		return "the domain is disabled"
	case d.Bypassed:
		return "the request matches bypass"
	case d.Detail != "":
		return "the request was refused first: " + d.Detail
	}
	if why := d.Domain.Why(l, &subjects[0].Input); why != "" {
		return why
	}
	switch {
	case d.Degraded:
		return "the store did not answer"
	case l.Shape == policy.Concurrency:
		return "the caller promised no report"
	}
	return "the request reached no counter of it"
}
