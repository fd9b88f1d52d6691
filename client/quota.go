package client

import (
	"context"
	"fmt"
	"maps"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	quotaweirv1 "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
)

// Attributes are the facts that limits match and key on.
type Attributes map[string]string

// Usage maps meters to amounts. The default meter is "cost".
type Usage map[string]float64

// Request describes some work.
type Request struct {
	Attributes Attributes
	// Usage is what the work spends. In a check, the policy prices what it leaves out.
	Usage Usage
	// IdempotencyKey makes it safe to send the request again after an error: a
	// repeat gets the first answer and charges nothing.
	IdempotencyKey string
}

// Check asks for a decision, and charges the request unless it is denied. It
// never waits out a delay, and a denial is no error.
func (c *Client) Check(ctx context.Context, r Request) (*Decision, error) {
	return c.check(ctx, c.checkRequest(r))
}

// Wait returns when the work may start. A denial is a [*DeniedError], and so is
// a delay that would outlast the deadline of ctx.
func (c *Client) Wait(ctx context.Context, r Request) (*Decision, error) {
	return c.wait(ctx, c.checkRequest(r))
}

// Reserve is [Client.Wait] for work whose usage is an estimate. Correct it
// afterwards with [Decision.Settle].
func (c *Client) Reserve(ctx context.Context, r Request) (*Decision, error) {
	req := c.checkRequest(r)
	req.Reserve, req.Attributes = true, maps.Clone(r.Attributes) // Settle may need them
	return c.wait(ctx, req)
}

// Report counts work that has happened, past any limit.
func (c *Client) Report(ctx context.Context, r Request) (*quotaweirv1.ReportUsageResponse, error) {
	req := &quotaweirv1.ReportUsageRequest{Domain: c.domain, Attributes: r.Attributes, IdempotencyKey: r.IdempotencyKey}
	req.Cost, req.Usage = r.Usage.split()
	ctx, cancel := c.call(ctx)
	defer cancel()
	receipt, err := c.quota.ReportUsage(ctx, req)
	if err != nil {
		return nil, fmt.Errorf("quotaweir: report: %w", err)
	}
	return receipt, nil
}

// Status shows the limits that apply to some attributes. It charges nothing.
func (c *Client) Status(ctx context.Context, attrs Attributes) ([]*quotaweirv1.LimitStatus, error) {
	ctx, cancel := c.call(ctx)
	defer cancel()
	resp, err := c.quota.GetQuota(ctx, &quotaweirv1.GetQuotaRequest{Domain: c.domain, Attributes: attrs})
	if err != nil {
		return nil, fmt.Errorf("quotaweir: status: %w", err)
	}
	return resp.GetLimits(), nil
}

func (c *Client) checkRequest(r Request) *quotaweirv1.CheckQuotaRequest {
	req := &quotaweirv1.CheckQuotaRequest{Domain: c.domain, Attributes: r.Attributes, IdempotencyKey: r.IdempotencyKey}
	req.Cost, req.Usage = r.Usage.split()
	return req
}

func (c *Client) check(ctx context.Context, req *quotaweirv1.CheckQuotaRequest) (*Decision, error) {
	ctx, cancel := c.call(ctx)
	defer cancel()
	resp, err := c.quota.CheckQuota(ctx, req)
	if err != nil {
		return nil, fmt.Errorf("quotaweir: check: %w", err)
	}
	return &Decision{CheckQuotaResponse: resp, client: c, asked: req}, nil
}

func (c *Client) wait(ctx context.Context, req *quotaweirv1.CheckQuotaRequest) (*Decision, error) {
	req.MaxDelay = longestDelay(ctx, 0)
	d, err := c.check(ctx, req)
	if err != nil {
		return nil, err
	}
	if !d.Allowed() {
		return nil, &DeniedError{Decision: d}
	}
	if err := d.sleep(ctx); err != nil {
		_ = d.Settle(ctx, nil) // failing that, the slots expire
		return nil, err
	}
	return d, nil
}

// longestDelay is the lesser of limit, if positive, and the time that ctx has left.
func longestDelay(ctx context.Context, limit time.Duration) *durationpb.Duration {
	if deadline, ok := ctx.Deadline(); ok {
		if left := max(time.Until(deadline), time.Nanosecond); limit <= 0 || left < limit {
			limit = left
		}
	}
	if limit <= 0 {
		return nil
	}
	return durationpb.New(limit)
}

// split takes out the default meter, which has a field of its own on the wire.
func (u Usage) split() (cost *float64, others map[string]float64) {
	n, ok := u["cost"]
	if !ok {
		return nil, u
	}
	others = maps.Clone(u)
	delete(others, "cost")
	return &n, others
}
