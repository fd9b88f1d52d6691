package rls

import (
	"maps"
	"math"

	commonv3 "github.com/envoyproxy/go-control-plane/envoy/extensions/common/ratelimit/v3"
	typev3 "github.com/envoyproxy/go-control-plane/envoy/type/v3"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/structpb"

	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/ratelimit"
)

// writeTree answers for a descriptor tree, with the statuses, headers and
// metadata that users of envoyproxy/ratelimit have built on.
func (c *scratch) writeTree(d *ratelimit.Decision, opts *Options) {
	c.writeCode(fieldOverallCode, d.Verdict == ratelimit.Deny && !opts.Shadow)
	var metadata map[string]any
	// The headers show the last descriptor that denies, else the first with the least left.
	shown := status{remaining: math.MaxUint32}
	for i := range c.request.descriptors {
		s, rule := c.treeStatus(d, i)
		c.writeStatus(&s)
		if s.limited && (s.remaining < shown.remaining || s.over && !rule.QuotaMode) {
			shown = s
		}
		if !s.over && len(rule.Metadata) > 0 {
			metadata = merged(metadata, rule.Metadata)
		}
	}
	if shown.limited && opts.LimitHeader != "" {
		c.headers.Reset()
		c.headers.AddInt(opts.LimitHeader, int64(shown.count))
		c.headers.AddInt(opts.RemainingHeader, int64(shown.remaining))
		c.headers.AddInt(opts.ResetHeader, shown.reset)
		c.writeHeaders(fieldResponseHeaders)
	}
	if (d.Domain.Headers != 0 || d.Domain.Message != "") && !opts.Shadow { // the file asks for our reply too
		c.writeReply(d)
	}
	if metadata != nil || opts.EchoRequest {
		c.writeTreeMetadata(metadata, opts)
	}
}

var noRule policy.Rule

func (c *scratch) treeStatus(d *ratelimit.Decision, i int) (s status, rule *policy.Rule) {
	outcome := c.outcome(d, i)
	found := outcome.Status
	switch {
	case outcome.Unlimited:
		return status{remaining: math.MaxUint32}, &noRule
	case found == nil:
		return status{}, &noRule
	}
	s.describe(found, d.Time)
	if found.Denied {
		s.over, s.remaining = !found.Limit.Shadow, 0
	}
	rule = found.Limit.Rule
	if sent := &c.request.descriptors[i]; sent.overridden || rule == nil {
		rule, s.unit, s.multiplier = &noRule, sent.unit, sent.multiplier
	}
	s.name = rule.Name
	return s, rule
}

// merged returns first with what later adds to it. It changes neither.
func merged(first, later map[string]any) map[string]any {
	both := make(map[string]any, len(first)+len(later))
	maps.Copy(both, later)
	for key, value := range first {
		inner, isMap := value.(map[string]any)
		if other, alsoMap := later[key].(map[string]any); isMap && alsoMap {
			value = merged(inner, other)
		}
		both[key] = value
	}
	return both
}

// writeTreeMetadata uses generated types: few deployments ask for it.
func (c *scratch) writeTreeMetadata(metadata map[string]any, opts *Options) {
	fields := map[string]any{}
	if opts.EchoRequest {
		fields = c.request.echo()
	}
	if metadata != nil {
		fields["metadata"] = metadata
	}
	// The only failure is text that is not UTF-8. The decision matters more.
	if s, err := structpb.NewStruct(fields); err == nil {
		encoded, _ := proto.Marshal(s) // NewStruct has checked it
		c.out.Bytes(fieldDynamicMetadata, encoded)
	}
}

func (r *request) echo() map[string]any {
	descriptors := make([]any, len(r.descriptors))
	for i, d := range r.descriptors {
		entries := make([]any, len(d.entries))
		for j, e := range d.entries {
			entries[j] = e.Name + "=" + e.Value
		}
		fields := map[string]any{"entries": entries}
		if d.overridden {
			limit := &commonv3.RateLimitDescriptor_RateLimitOverride{RequestsPerUnit: d.count, Unit: typev3.RateLimitUnit(d.unit)}
			fields["limit"] = limit.String()
		}
		if d.hitsAddend.set {
			fields["hitsAddend"] = d.hitsAddend.value
		}
		descriptors[i] = fields
	}
	fields := map[string]any{"domain": r.domain, "descriptors": descriptors}
	if r.hitsAddend != 0 {
		fields["hitsAddend"] = r.hitsAddend
	}
	return fields
}
