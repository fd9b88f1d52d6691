package client

import (
	"context"
	"maps"

	quotaweirv1 "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
)

type (
	costKey       struct{}
	attributesKey struct{}
	decisionKey   struct{}
)

// WithCost sets the request's cost for a middleware or interceptor further in.
// It wins over the policy's formula.
func WithCost(ctx context.Context, cost float64) context.Context {
	return context.WithValue(ctx, costKey{}, cost)
}

// WithAttributes adds attributes for a middleware or interceptor further in,
// such as the user whom an earlier one authenticated. They win over what the
// policy reads from the request.
func WithAttributes(ctx context.Context, attrs Attributes) context.Context {
	all := Attributes{}
	maps.Copy(all, attributesOf(ctx))
	for name, value := range attrs {
		all[validText(name)] = validText(value)
	}
	return context.WithValue(ctx, attributesKey{}, all)
}

// FromContext gives a handler the decision that admitted its request. It is
// never nil: where there was none, as after failing open, it is a degraded allow.
func FromContext(ctx context.Context) *Decision {
	if d, ok := ctx.Value(decisionKey{}).(*Decision); ok {
		return d
	}
	return undecided()
}

func undecided() *Decision {
	return &Decision{CheckQuotaResponse: &quotaweirv1.CheckQuotaResponse{
		Decision: quotaweirv1.Decision_DECISION_ALLOW,
		Action:   quotaweirv1.Action_ACTION_NONE,
		Degraded: true,
	}}
}

func attributesOf(ctx context.Context) Attributes {
	attrs, _ := ctx.Value(attributesKey{}).(Attributes)
	return attrs
}

func costOf(ctx context.Context) *float64 {
	if cost, ok := ctx.Value(costKey{}).(float64); ok {
		return &cost
	}
	return nil
}
