package extproc

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"time"

	"github.com/quotaweir/quotaweir/amount"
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
	estimate ratelimit.Usage
	// unsure says that the check was degraded and may have reserved nothing.
	// The usage is then reported by attributes.
	unsure     bool
	attributes policy.Attributes
}

// openTab returns nil if the decision leaves nothing to settle.
func openTab(r *ratelimit.Request, d *ratelimit.Decision) *tab {
	t := &tab{domain: r.Domain, reservation: cmp.Or(d.Reservation, d.Unconfirmed)}
	t.unsure = d.Degraded && d.Reservation == "" && d.Verdict != ratelimit.Deny
	if t.unsure {
		if t.attributes = r.Attributes; d.FallbackModel != "" {
			t.attributes = t.attributes.With("model", d.FallbackModel)
		}
	}
	if t.reservation == "" && (!t.unsure || r.Usage == nil) {
		return nil
	}
	// A degraded decision may list no limits.
	if d.Degraded || countsTokens(d.Domain, d.Limits) {
		t.estimate = r.Usage
	}
	return t
}

func (t *tab) countsTokens() bool { return t != nil && t.estimate != nil }

func meters(u llm.Usage) ratelimit.Usage {
	return ratelimit.Usage{
		"input_tokens":        amount.Amount(u.Input) * amount.One,
		"cached_input_tokens": amount.Amount(u.Cached) * amount.One,
		"output_tokens":       amount.Amount(u.Output) * amount.One,
	}
}

// spent returns what the exchange has cost, as far as is known now.
func (x *exchange) spent() ratelimit.Usage {
	if !x.tab.countsTokens() {
		return nil
	}
	if x.body != nil {
		if used, ok := x.body.Usage(); ok {
			return meters(used)
		}
	}
	if !x.forwarded || x.upstreamFailed() || x.body != nil && x.body.Failed() {
		return meters(llm.Usage{})
	}
	return x.tab.estimate
}

// settle closes the tab, if it is open. The work goes on after the call has ended.
func (x *exchange) settle(ctx context.Context) {
	if x.tab == nil {
		return
	}
	s, t, usage, done := x.server, x.tab, x.spent(), make(chan struct{})
	x.tab = nil
	s.work.add(1)
	go func() {
		defer s.work.add(-1)
		defer close(done)
		s.settle(ctx, t, usage)
	}()
	select {
	case <-done:
	case <-ctx.Done():
	case <-time.After(settleWait):
	}
}

func (s *Server) settle(ctx context.Context, t *tab, usage ratelimit.Usage) {
	if t.reservation != "" {
		err := s.report(ctx, &ratelimit.Report{Domain: t.domain, Reservation: t.reservation, Usage: usage})
		if !errors.Is(err, ratelimit.ErrUnknownReservation) {
			return
		}
	}
	if t.unsure && usage != nil {
		_ = s.report(ctx, &ratelimit.Report{Domain: t.domain, Attributes: t.attributes, Usage: usage, IdempotencyKey: rand.Text()})
	}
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
