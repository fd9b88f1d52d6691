package client

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"google.golang.org/grpc"

	quotaweirv1 "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
)

// Decision is the server's answer to a request.
type Decision struct {
	*quotaweirv1.CheckQuotaResponse

	client *Client
	asked  *quotaweirv1.CheckQuotaRequest // nil if the server gave no answer

	mu      sync.Mutex
	settled bool
}

// Allowed reports whether the work may go ahead, now or after the delay.
func (d *Decision) Allowed() bool {
	return d.GetDecision() == quotaweirv1.Decision_DECISION_ALLOW || d.GetDecision() == quotaweirv1.Decision_DECISION_DELAY
}

// Settle ends the work: it frees the slots that the decision holds, and replaces
// the estimates of the meters in actual. It goes on if ctx is cancelled, since the
// work has happened.
//
// It may be tried again after an error, and does nothing after a success. So
// `defer d.Settle(ctx, nil)` is right after any decision.
func (d *Decision) Settle(ctx context.Context, actual Usage) error {
	req := &quotaweirv1.ReportUsageRequest{Domain: d.GetDomain(), Reservation: d.GetReservation()}
	switch {
	case req.GetReservation() != "":
	case len(actual) == 0:
		return nil
	case d.GetDegraded() && d.asked.GetReserve() && d.asked.GetHttp() == nil:
		req.Attributes = d.asked.GetAttributes() // the estimate was not charged, so report the whole
	case d.GetDegraded():
		return errors.New("quotaweir: settle: the usage is not counted, since the request was admitted during an outage")
	case d.asked.GetReserve():
		return nil // no limit applied
	default:
		return errors.New("quotaweir: settle: nothing was reserved; use Reserve, or GuardOptions.Reserve")
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.settled {
		return nil
	}
	req.Cost, req.Usage = actual.split()
	ctx, cancel := d.client.call(context.WithoutCancel(ctx))
	defer cancel()
	if _, err := d.client.quota.ReportUsage(ctx, req, grpc.WaitForReady(true)); err != nil {
		return fmt.Errorf("quotaweir: settle: %w", err)
	}
	d.settled = true
	return nil
}

// sleep waits out the delay, if there is one.
func (d *Decision) sleep(ctx context.Context) error {
	if d.GetDecision() == quotaweirv1.Decision_DECISION_DELAY {
		select {
		case <-time.After(d.GetDelay().AsDuration()):
		case <-ctx.Done():
		}
	}
	return ctx.Err()
}

// DeniedError is a denial. Nothing was charged.
type DeniedError struct {
	// Decision holds the limit, the reason and when to try again.
	Decision *Decision
}

func (e *DeniedError) Error() string {
	d := e.Decision
	text := "quotaweir: denied"
	if d.GetLimitName() != "" {
		text += " by " + d.GetLimitName()
	}
	text += ": " + d.GetReason()
	if d.GetDetail() != "" {
		text += ": " + d.GetDetail()
	}
	return text
}
