package timeline

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"sync/atomic"
	"time"

	"github.com/quotaweir/quotaweir/internal/account"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/ratelimit"
	"github.com/quotaweir/quotaweir/store"
)

// NewStore returns an empty store that tells the time by clock.
type NewStore func(clock func() time.Time) (store.Store, error)

// Run runs the test up to its first failing step, since later ones build on it.
// The error is [policy.Problems] if the test fails, and anything else if it could not run.
func (t *Test) Run(ctx context.Context, newStore NewStore) error {
	r := &run{reservations: map[string]string{}}
	if len(t.steps) > 0 {
		r.now.Store(t.steps[0].at.UnixNano())
	}
	if err := r.start(ctx, t, newStore); err != nil {
		return err
	}
	for i := range t.steps {
		s := &t.steps[i]
		got := r.do(ctx, s)
		if err := ctx.Err(); err != nil {
			return err
		}
		if failures := t.judge(s, got, r.clock()); len(failures) > 0 {
			return failures
		}
	}
	return nil
}

type run struct {
	engine       *ratelimit.Engine
	now          atomic.Int64 // Unix nanoseconds; a store may read it from another goroutine
	reservations map[string]string
}

func (r *run) clock() time.Time { return time.Unix(0, r.now.Load()).UTC() }

func (r *run) start(ctx context.Context, t *Test, newStore NewStore) error {
	st, err := newStore(r.clock)
	if err != nil {
		return err
	}
	entries := append(slices.Clip(t.accounts), store.Entry{Key: account.CompleteKey, Value: []byte("1")})
	if err := st.Publish(ctx, account.Table, entries...); err != nil {
		return fmt.Errorf("publish the tenants: %w", err)
	}
	r.engine, err = ratelimit.New(t.policy, st, ratelimit.Options{Clock: r.clock, Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		return err
	}
	return r.engine.Sync(ctx)
}

// do returns the answer to the last repeat, or to the first that is an error.
func (r *run) do(ctx context.Context, s *step) answer {
	var (
		decision *ratelimit.Decision
		receipt  *ratelimit.Receipt
		allowed  int
		err      error
	)
	for i := range s.times {
		r.now.Store(s.at.Add(time.Duration(i) * s.every).UnixNano())
		if s.report != nil {
			receipt, err = r.report(ctx, *s.report)
		} else if decision, err = r.engine.Check(ctx, s.check); err == nil && decision.Verdict != ratelimit.Deny {
			allowed++
			r.reservations[s.as] = decision.Reservation
		}
		if err != nil {
			return answer{"error": err.Error()}
		}
	}
	if s.report != nil {
		return limitsAnswer(receipt.Limits, receipt.Degraded)
	}
	return decisionAnswer(decision, allowed)
}

func (r *run) report(ctx context.Context, report ratelimit.Report) (*ratelimit.Receipt, error) {
	if name := report.Reservation; name != "" {
		if report.Reservation = r.reservations[name]; report.Reservation == "" {
			return nil, fmt.Errorf("the check named %s got no reservation: it was denied, or needs reserve: true", name)
		}
	}
	return r.engine.Report(ctx, &report)
}

func (t *Test) judge(s *step, got answer, now time.Time) (failures policy.Problems) {
	fail := func(at *node, message string) {
		failures = append(failures, policy.Problem{File: t.file, Line: at.Line, Column: at.Column, Message: message})
	}
	if message, failed := got["error"]; failed && (len(s.expect) == 0 || s.expect[0].field != "error") {
		fail(s.node, "the call failed: "+message)
		return failures
	}
	for _, e := range s.expect {
		if message := got.mismatch(e); message != "" {
			fail(e.node, message)
		}
	}
	if len(failures) > 0 && got["error"] == "" {
		fail(s.node, fmt.Sprintf("at %s the answer was %s", timeText(now), got))
	}
	return failures
}
