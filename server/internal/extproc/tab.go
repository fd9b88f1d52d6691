package extproc

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"slices"
	"time"

	"github.com/quotaweir/quotaweir/internal/pricing"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/ratelimit"
	"github.com/quotaweir/quotaweir/server/internal/llm"
)

// settleWait is how long the end of a response waits for its settlement. A
// client that then sends its next request finds the budget corrected and the slot free.
const settleWait = 100 * time.Millisecond

// retryWaits lie between the attempts at a settlement while the store is away.
var retryWaits = []time.Duration{250 * time.Millisecond, time.Second, 3 * time.Second, 10 * time.Second, 30 * time.Second}

// tab is what an admitted request has yet to settle.
type tab struct {
	domain      string
	reservation string
	// estimate is nil unless a limit counts the request's tokens.
	estimate *llm.Estimate
	// unsure says that the check was degraded and may have reserved nothing.
	// The usage is then reported by attributes.
	unsure     bool
	attributes policy.Attributes
	// unnamed says that the call names no model, and only limits for some models may count it. It too is reported by attributes.
	unnamed bool
	// sent is the model that the upstream was asked for, if a fallback could not change it.
	sent string
}

// openTab returns nil if the decision leaves nothing to settle.
func (x *exchange) openTab(r *ratelimit.Request) *tab {
	d := x.decision
	t := &tab{domain: r.Domain, reservation: cmp.Or(d.Reservation, d.Unconfirmed)}
	t.unsure = d.Degraded && d.Reservation == "" && d.Verdict != ratelimit.Deny
	watched := x.watched && d.Verdict != ratelimit.Deny
	if t.unsure || watched {
		if t.attributes = r.Attributes; d.FallbackModel != "" {
			t.attributes = t.attributes.With(pricing.AttrModel, d.FallbackModel)
		}
	}
	if t.reservation == "" && !watched && (!t.unsure || r.Usage == nil) {
		return nil
	}
	counted := countsTokens(d.Domain, d.Limits)
	t.unnamed = watched && x.estimate != nil && !counted
	// A degraded decision may list no limits.
	if d.Degraded || counted || t.unnamed {
		t.estimate = x.estimate
	}
	return t
}

func (t *tab) countsTokens() bool { return t != nil && t.estimate != nil }

// outcome is what an exchange has cost, as far as is known now.
type outcome struct {
	llm.Usage // with no Counts if no tokens are counted
	// leaves is the id of work that goes on in the background, and fetches of such work that is done.
	leaves, fetches string
	// unreserved says that the usage is that of a call which passed as free.
	unreserved bool
}

func (x *exchange) outcome() outcome {
	switch estimate := x.tab.estimate; {
	case estimate == nil:
		return x.outcomeOfFreeCall()
	case !x.forwarded:
		return outcome{Usage: estimate.Waived()}
	case x.upstreamFailed() && !x.timedOut && !x.hasUsage():
		return outcome{Usage: estimate.Waived()}
	case x.timedOut, x.left && !x.hasUsage():
		used, _ := estimate.Charge(nil)
		if estimate.Model == "" && x.body != nil {
			seen, _ := x.body.Usage()
			used.Model = seen.Model
		}
		return outcome{Usage: used}
	}
	used, basis := x.tab.estimate.Charge(x.body)
	unreadable := x.status != 0 && (x.body == nil || x.body.Err() != nil) && basis != llm.Stated
	if (basis == llm.Unread || unreadable) && !x.tab.estimate.Exact() {
		x.server.unread.Add(1)
	}
	if basis == llm.Later {
		return outcome{Usage: used, leaves: x.body.ID()}
	}
	return outcome{Usage: used}
}

func (x *exchange) hasUsage() bool {
	if x.body == nil {
		return false
	}
	_, final := x.body.Usage()
	return final
}

// outcomeOfFreeCall finds usage in an answer that should have none. It is an earlier call's if the path names the answer.
func (x *exchange) outcomeOfFreeCall() outcome {
	if !x.watched || x.body == nil {
		return outcome{}
	}
	used, final := x.body.Usage()
	bills := used.Counts[pricing.Input]+used.Counts[pricing.Output] > 0
	switch id := x.body.ID(); {
	case x.call.Fetches(id) && final && (bills || x.body.Failed()): // work that was cancelled may show zeros, whatever it had used
		return outcome{Usage: used, fetches: id}
	case !x.call.Fetches(id) && bills:
		return outcome{Usage: used, unreserved: true}
	}
	return outcome{}
}

// settle closes the tab, if it is open. The work goes on after the call has ended.
func (x *exchange) settle(ctx context.Context) {
	if x.tab == nil {
		return
	}
	s, t, spent, done := x.server, x.tab, x.outcome(), make(chan struct{})
	x.tab = nil
	s.work.add(1)
	go func() {
		defer s.work.add(-1)
		defer close(done)
		s.settle(ctx, t, &spent)
	}()
	select {
	case <-done:
	case <-ctx.Done():
	case <-time.After(settleWait):
	}
}

func (s *Server) settle(ctx context.Context, t *tab, o *outcome) {
	told := ratelimit.Report{Domain: t.domain, Usage: o.Counts, Steps: o.Steps, Attributes: present(
		policy.Attribute{Name: pricing.AttrServed, Value: o.Model}, policy.Attribute{Name: pricing.AttrSent, Value: t.sent},
		policy.Attribute{Name: pricing.AttrTier, Value: o.Tier}, policy.Attribute{Name: pricing.AttrSpeed, Value: o.Speed},
	)}
	byAnswer := o.unreserved || (t.unnamed && o.Model != "")
	unreserved := byAnswer || (t.unsure && t.estimate != nil)
	if t.reservation != "" {
		r := ratelimit.Report{Domain: t.domain}
		if t.estimate != nil {
			r = told
		}
		r.Reservation, r.Job = t.reservation, o.leaves
		if err := s.report(ctx, &r); !errors.Is(err, ratelimit.ErrUnknownReservation) {
			unreserved = byAnswer
		}
	}
	switch {
	case o.fetches != "":
		told.Job = o.fetches
		_ = s.report(ctx, &told)
	case unreserved:
		told.Attributes = slices.Concat(told.Attributes, t.attributes)
		if told.IdempotencyKey = rand.Text(); told.Attributes.Get(pricing.AttrModel) == "" {
			told.Attributes = told.Attributes.With(pricing.AttrModel, o.Model)
		}
		_ = s.report(ctx, &told)
	}
}

// present leaves out the attributes that have no value.
func present(attrs ...policy.Attribute) policy.Attributes {
	return slices.DeleteFunc(attrs, func(a policy.Attribute) bool { return a.Value == "" })
}

// report sends a report that is safe to repeat until the store answers. The gate logs each failure.
func (s *Server) report(ctx context.Context, r *ratelimit.Report) error {
	_, err := s.gate.Report(ctx, api, r)
	for _, wait := range retryWaits {
		if !errors.Is(err, ratelimit.ErrUnavailable) {
			break
		}
		select {
		case <-time.After(wait):
		case <-s.released: // the process is about to end
			time.Sleep(retryWaits[0])
		}
		_, err = s.gate.Report(ctx, api, r)
	}
	return err
}
