// Package answer converts between the engine's types and the messages of quotaweir.v1.
package answer

import (
	"math"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	pb "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/ratelimit"
)

var (
	decisions = [...]pb.Decision{
		ratelimit.Allow: pb.Decision_DECISION_ALLOW,
		ratelimit.Delay: pb.Decision_DECISION_DELAY,
		ratelimit.Deny:  pb.Decision_DECISION_DENY,
	}
	actions = [...]pb.Action{
		policy.None:          pb.Action_ACTION_NONE,
		policy.Warn:          pb.Action_ACTION_WARN,
		policy.Delay:         pb.Action_ACTION_DELAY,
		policy.FallbackModel: pb.Action_ACTION_FALLBACK_MODEL,
		policy.Throttle:      pb.Action_ACTION_THROTTLE,
		policy.Block:         pb.Action_ACTION_BLOCK,
	}
)

// Attributes lists a map by name, so that equal requests look alike to the engine.
func Attributes(m map[string]string) policy.Attributes {
	list := make(policy.Attributes, 0, len(m))
	for name, value := range m {
		list = append(list, policy.Attribute{Name: name, Value: value})
	}
	slices.SortFunc(list, func(a, b policy.Attribute) int { return strings.Compare(a.Name, b.Name) })
	return list
}

// AttributeMap is the reverse of [Attributes].
func AttributeMap(list policy.Attributes) map[string]string {
	m := make(map[string]string, len(list))
	for _, a := range slices.Backward(list) {
		m[Text(a.Name)] = Text(a.Value)
	}
	return m
}

// Text makes any bytes fit for a proto string, which must be UTF-8 or the response cannot be sent.
func Text(s string) string { return strings.ToValidUTF8(s, "\uFFFD") }

// Check describes a decision.
func Check(d *ratelimit.Decision) *pb.CheckQuotaResponse {
	out := &pb.CheckQuotaResponse{
		Decision: decisions[d.Verdict], Action: actions[d.Action], LimitName: d.LimitName, Reason: string(d.Reason),
		Delay: duration(d.Delay), RetryAfter: duration(d.RetryAfter),
		FallbackModel: d.FallbackModel, MaxConcurrency: uint32(min(d.MaxConcurrency, math.MaxUint32)), Warnings: d.Warnings,
		Limits: Statuses(d.Limits), Reservation: d.Reservation, Degraded: d.Degraded, Bypassed: d.Bypassed,
		Domain: d.Domain.Name, Detail: Text(d.Detail),
	}
	for _, e := range d.Explanation {
		out.Explanation = append(out.Explanation, &pb.LimitExplanation{
			Name: e.Limit.Name, Applied: e.Why == "", WhyNot: Text(e.Why), Key: AttributeMap(e.Key),
		})
	}
	return out
}

// Statuses describes several counters.
func Statuses(list ratelimit.Statuses) []*pb.LimitStatus {
	out := make([]*pb.LimitStatus, len(list))
	for i := range list {
		out[i] = Status(&list[i])
	}
	return out
}

// Status describes one counter.
func Status(s *ratelimit.Status) *pb.LimitStatus {
	return &pb.LimitStatus{
		Name: s.Limit.Name, Meter: s.Limit.Meter, Limit: s.Terms.Size.Float(),
		Used: s.Used.Float(), Remaining: s.Remaining.Float(), Overage: s.Overage.Float(), Amount: s.Amount.Float(),
		WindowStart: Timestamp(s.WindowStart), ResetAt: Timestamp(s.ResetAt),
		Shadow: s.Limit.Shadow, Denied: s.Denied, Custom: s.Custom,
	}
}

// Timestamp leaves the zero time out.
func Timestamp(t time.Time) *timestamppb.Timestamp {
	if t.IsZero() {
		return nil
	}
	return timestamppb.New(t)
}

func duration(d time.Duration) *durationpb.Duration {
	if d == 0 {
		return nil
	}
	return durationpb.New(d)
}
