package reply

import (
	"iter"
	"slices"

	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/ratelimit"
)

// The headers that go to the upstream.
const (
	Model          = "x-quota-model"
	MaxConcurrency = "x-quota-max-concurrency"
	// FaultDelay makes Envoy's fault filter wait.
	FaultDelay = "x-envoy-fault-delay-request"

	// faultPercentage is never set here, but a client's 0 would skip the wait.
	faultPercentage = "x-envoy-fault-delay-request-percentage"
)

// Upstream replaces the list with the headers to set on a request that goes on.
func (h *Headers) Upstream(d *ratelimit.Decision) {
	h.Reset()
	if d.Verdict == ratelimit.Deny {
		return
	}
	if d.FallbackModel != "" {
		h.begin(Model).text(d.FallbackModel)
	}
	if d.MaxConcurrency > 0 {
		h.AddInt(MaxConcurrency, d.MaxConcurrency)
	}
}

// ProxyDelay adds the header that hands a delay to Envoy's fault filter, if the
// decision has a delay and its domain says delay_by: proxy.
func (h *Headers) ProxyDelay(d *ratelimit.Decision) {
	if d.Verdict == ratelimit.Delay && d.Domain.DelayByProxy {
		h.AddInt(FaultDelay, millis(d.Delay))
	}
}

// steering holds the request headers that only we may set. The last two are the fault filter's.
var steering = []string{Model, MaxConcurrency, FaultDelay, faultPercentage}

// steeringOf leaves out the fault filter where that, if there is one, is someone else's.
func steeringOf(domain *policy.Domain) []string {
	if domain == nil || !domain.DelayByProxy {
		return steering[:2]
	}
	return steering
}

// Remove yields the headers to take off a request that is given h, so that no
// client's copy is obeyed. It leaves out those in h, since Envoy removes after
// it sets. d is nil for a request that no domain claims.
func (h *Headers) Remove(d *ratelimit.Decision) iter.Seq[string] {
	return func(yield func(string) bool) {
		var domain *policy.Domain
		if d != nil {
			domain = d.Domain
		}
		for _, name := range steeringOf(domain) {
			if !h.Has(name) && !yield(name) {
				return
			}
		}
	}
}

var responseOnly = []string{
	"x-quota-limit", "x-quota-remaining", "x-quota-reset", "x-quota-cost",
	"x-quota-overage", "x-quota-warning", "x-quota-action", "x-quota-delay-ms",
}

// ResponseOnly reports whether name is an x-quota header that only responses
// carry. One that a client sends is removed too, but only when it is seen: to
// name them all on every request would cost more than it guards.
func ResponseOnly(name string) bool { return slices.Contains(responseOnly, name) }

// Stripped reports whether [Headers.Remove] or [ResponseOnly] takes a client's header off. domain may be nil.
func Stripped(domain *policy.Domain, name string) bool {
	return slices.Contains(steeringOf(domain), name) || ResponseOnly(name)
}
