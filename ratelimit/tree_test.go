package ratelimit_test

import (
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/ratelimit"
)

const tree = `
domain: d
descriptors:
  - {key: a, rate_limit: {unit: day, requests_per_unit: 3, name: general}}
  - {key: vip, rate_limit: {unlimited: true, replaces: [{name: general}]}}
  - {key: x, quota_mode: true, rate_limit: {unit: day, requests_per_unit: 1}}
  - {key: y, quota_mode: true, rate_limit: {unit: day, requests_per_unit: 2}}
`

func descriptors(entries ...string) *ratelimit.Request {
	request := new(ratelimit.Request)
	for _, text := range entries {
		request.Descriptors = append(request.Descriptors, ratelimit.Descriptor{Attributes: attrs(text)})
	}
	return request
}

func TestDescriptorTrees(t *testing.T) {
	onEachStore(t, tree, func(t *testing.T, r *rig) {
		if d := r.expect(descriptors("a=1", "vip=1"), "allow"); !d.Descriptors[1].Unlimited {
			t.Error("the unlimited rule is not marked")
		}
		d := r.expect(descriptors("a=1", "a=1"), "allow a:2")
		if first, second := d.Descriptors[0].Status, d.Descriptors[1].Status; first.Remaining != 2*amount.One || second.Remaining != amount.One {
			t.Errorf("a repeated descriptor leaves %v and %v, want 2 and 1", first.Remaining, second.Remaining)
		}

		reported := descriptors("a=1", "x=1")
		reported.Descriptors[0].Usage, reported.Descriptors[0].Regardless = usage("cost=2"), true
		r.expect(reported, "deny block over_limit by=a retry=12h0m0s a:4 x:0")

		overridden := descriptors("a=1")
		overridden.Descriptors[0].Override = policy.Override(amount.One, time.Minute)
		r.expect(overridden, "allow override:1")

		either := descriptors("x=1", "y=1")
		either.Descriptors[0].Regardless = true
		r.expect(either, "allow x:1 y:1")
		r.expect(either, "allow x:2 y:2")
		r.status("x=1", "x:2")
		r.expect(either, "deny block over_limit by=x retry=12h0m0s x:3 y:2")
	})
}
