package extproc

import (
	"cmp"
	"context"
	"slices"

	"github.com/quotaweir/quotaweir/internal/pricing"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/ratelimit"
	"github.com/quotaweir/quotaweir/server/internal/llm"
)

const leaveOut = " To let it pass, list its path under bypass in the policy, or leave the path out of the limit's match."

// unmeterable says why each kind of call that cannot be metered is refused.
var unmeterable = map[llm.Kind]string{
	llm.Batch:  "A batch job cannot be metered, since its results need not pass through this proxy." + leaveOut,
	llm.Socket: "A WebSocket or another two-way stream to a model cannot be metered." + leaveOut,
}

var freeCall = policy.Attribute{Name: pricing.AttrFree, Value: pricing.Yes}

func (x *exchange) mayNeedBody(ctx context.Context) bool {
	free := x.call.Kind == llm.Free
	attrs, _, err := x.attributes(nil, free)
	if err != nil || x.cannotMeter(ctx, attrs) != nil {
		return false // refused whatever the body holds
	}
	return x.domain.MayNeedBody(attrs) || (!free && x.server.gate.Engine.CountsTokens(ctx, x.domain.Name, attrs))
}

// attributes has the policy read the request, with the model from where the call's API puts it. unsure says why that is in doubt.
func (x *exchange) attributes(body *llm.Request, free bool) (attrs policy.Attributes, unsure, err error) {
	model, unsure := x.call.PathModel()
	if x.request.LLM = nil; free {
		x.request.LLM, unsure = policy.Attributes{freeCall}, nil
	}
	if body != nil && x.call.Known {
		model = body.Model()
	}
	if model != "" || (body != nil && x.call.Known) {
		x.request.LLM = append(x.request.LLM, policy.Attribute{Name: pricing.AttrModel, Value: model})
	}
	attrs, err = x.domain.FromHTTP(x.request)
	return attrs, unsure, err
}

// read turns the exchange into a request to the engine. It returns the body too, if that is an LLM call's.
func (x *exchange) read(ctx context.Context) (body *llm.Request, request *ratelimit.Request, err error) {
	var unreadable error
	emptyWork := x.request.Body == nil && (x.call.Empty || x.awaited) && x.call.Kind == llm.Paid && !x.call.Tunnel
	if x.request.Body != nil {
		body, unreadable = x.call.Parse(x.request.Body)
	} else if emptyWork && x.call.Known {
		body, unreadable = x.call.ParseEmpty()
	}
	free := x.call.Kind == llm.Free || (body != nil && body.Free())
	x.toLLM = x.call.Known && body != nil && body.Model() != ""
	attrs, unsure, err := x.attributes(body, free)
	if err = cmp.Or(err, x.cannotMeter(ctx, attrs)); err != nil {
		return nil, nil, err
	}
	request = &ratelimit.Request{Domain: x.domain.Name, Attributes: attrs}
	if !free && !emptyWork && x.request.Body == nil {
		return nil, request, nil
	}
	counted := x.server.gate.Engine.CountsTokens(ctx, request.Domain, attrs)
	// An empty request at a path of no known API is likely no call, so only its answer can make it one.
	unlikely := free || (emptyWork && !x.call.Known)
	x.toLLM = x.toLLM || (counted && !unlikely)
	switch {
	case unlikely:
		x.watch(request, counted)
		return nil, request, nil
	case unreadable != nil && ((counted && x.enforcesTokens(ctx, attrs)) || (unsure != nil && x.domain.MayLimitTokens(attrs))):
		return nil, nil, &policy.Invalid{Message: unreadable.Error()}
	case body != nil && (counted || (body.Model() != "" && x.limitsTokens())):
		// Even if no limit counts its tokens now, one may by its usage or after a fallback.
		x.reserve(request, body)
	case body != nil && x.call.Known && x.domain.MayLimitTokens(attrs):
		// It names no model, so its answer will say which limits count it.
		x.reserve(request, body)
		x.watched = true
	}
	return body, request, nil
}

// watch has the answer to a free call read if it may bill all the same, or may settle an earlier call.
func (x *exchange) watch(request *ratelimit.Request, counted bool) {
	x.watched = x.call.MayBill() && (counted || (x.call.MayPoll() && x.limitsTokens()))
	if !counted {
		request.Attributes = slices.DeleteFunc(request.Attributes, func(a policy.Attribute) bool { return a == freeCall })
		return
	}
	request.Attributes = append(request.Attributes, policy.Attribute{Name: pricing.AttrVendor, Value: x.call.Vendor()})
}

// reserve gives a request its estimate, and what the price of that depends on.
func (x *exchange) reserve(request *ratelimit.Request, body *llm.Request) {
	e := body.Estimate()
	x.estimate, request.Usage, request.Reserve = e, e.Counts, true
	if e.Guessed && e.Counts[pricing.Output] > 0 {
		request.Least = e.Least()
	}
	request.Attributes = append(request.Attributes, present(
		policy.Attribute{Name: pricing.AttrVendor, Value: x.call.Vendor()},
		policy.Attribute{Name: pricing.AttrTier, Value: e.Tier}, policy.Attribute{Name: pricing.AttrSpeed, Value: e.Speed},
	)...)
	if body.NamesOthers() {
		request.Attributes = append(request.Attributes, policy.Attribute{Name: pricing.AttrFree, Value: pricing.No})
	}
}

// cannotMeter refuses work whose usage would never be seen, if a limit counts its tokens. Its model is not known.
func (x *exchange) cannotMeter(ctx context.Context, attrs policy.Attributes) error {
	why := unmeterable[x.call.Kind]
	if why == "" {
		return nil
	}
	if x.domain.MayLimitTokens(attrs) || (x.server.gate.Engine.CountsTokens(ctx, x.domain.Name, attrs) && x.enforcesTokens(ctx, attrs)) {
		x.toLLM = true
		return &policy.Invalid{Message: why}
	}
	return nil
}

// isLLM reports whether the client is likely a provider's SDK.
func (x *exchange) isLLM() bool {
	return x.call != nil && (x.toLLM || (x.call.Known && x.limitsTokens()))
}

func (x *exchange) limitsTokens() bool {
	return slices.ContainsFunc(x.domain.Limits, func(l *policy.Limit) bool { return x.domain.CountsTokens(l.Meter) })
}

// enforcesTokens is false if the limits on the request's tokens are all in shadow, and so may not refuse it.
func (x *exchange) enforcesTokens(ctx context.Context, attrs policy.Attributes) bool {
	limits, err := x.server.gate.Engine.Status(ctx, x.domain.Name, attrs)
	return err != nil || countsTokens(x.domain, slices.DeleteFunc(limits, func(s ratelimit.Status) bool { return s.Limit.Shadow }))
}

func countsTokens(domain *policy.Domain, limits ratelimit.Statuses) bool {
	return slices.ContainsFunc(limits, func(s ratelimit.Status) bool { return domain.CountsTokens(s.Limit.Meter) })
}
