package client

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	quotaweirv1 "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
)

// GuardOptions configures the middleware and the interceptors.
type GuardOptions struct {
	// FailOpen admits requests while quotaweir is unreachable or too slow. By
	// default they are refused with 503. A refused token or certificate, or a
	// request that the server rejects, never fails open.
	//
	// Nothing checks access keys or JWTs while failing open: leave it off if the
	// policy is what authenticates callers.
	FailOpen bool
	// Reserve makes the charge an estimate, which the handler may correct with
	// FromContext(ctx).Settle.
	Reserve bool
	// MaxDelay, if positive, turns longer delays into denials, as the request's
	// deadline does. Keep it below the http.Server's WriteTimeout.
	MaxDelay time.Duration
	// MaxBody is the most bytes that the middleware buffers when the policy needs
	// the body. A larger one gets 413. The default is 4 MiB.
	MaxBody int64
	// Logger hears of failed calls, at most once a second. The default is slog's.
	Logger *slog.Logger
}

// guard is what the middleware and the interceptors share.
type guard struct {
	client   *Client
	opts     GuardOptions
	loggedAt atomic.Int64 // Unix seconds
}

func (c *Client) newGuard(opts GuardOptions) *guard {
	if opts.MaxBody <= 0 {
		opts.MaxBody = 4 << 20
	}
	return &guard{client: c, opts: opts}
}

// decide turns every outcome into a decision with an HTTP reply, failures included.
// readBody is nil for a request that has no body to offer.
func (g *guard) decide(ctx context.Context, facts *quotaweirv1.HttpRequest, readBody func() ([]byte, error)) *Decision {
	facts.BodyAvailable = readBody != nil
	d, err := g.ask(ctx, facts)
	if err == nil && d.GetHttp().GetBodyNeeded() && readBody != nil {
		facts.BodyAvailable = false
		if facts.Body, err = readBody(); err != nil {
			return unreadable(err)
		}
		d, err = g.ask(ctx, facts)
	}
	if err == nil && !d.Allowed() && d.GetHttp().GetStatus() == 0 {
		err = errors.New("quotaweir: the server's answer holds no decision")
	}
	if err != nil {
		return g.failed(ctx, err)
	}
	return d
}

// ask goes on when the caller leaves. Otherwise a caller could make its own check
// time out and so fail open, and slots taken meanwhile would never be freed.
func (g *guard) ask(ctx context.Context, facts *quotaweirv1.HttpRequest) (*Decision, error) {
	return g.client.check(context.WithoutCancel(ctx), &quotaweirv1.CheckQuotaRequest{
		Domain:     g.client.domain,
		Attributes: attributesOf(ctx),
		Cost:       costOf(ctx),
		Reserve:    g.opts.Reserve,
		MaxDelay:   longestDelay(ctx, g.opts.MaxDelay),
		Http:       facts,
	})
}

func (g *guard) failed(ctx context.Context, err error) *Decision {
	if g.opts.FailOpen && isOutage(err) {
		g.log(ctx, "quotaweir gave no decision: admitting requests", err)
		return undecided()
	}
	g.log(ctx, "quotaweir gave no decision: refusing requests", err)
	if status.Code(err) == codes.InvalidArgument {
		return refusal(http.StatusBadRequest, "invalid_request", "The request cannot be checked against its quota.")
	}
	return refusal(http.StatusServiceUnavailable, "store_unavailable", "The quota service gave no decision.")
}

// isOutage is true only of errors that neither a caller nor a bad setting can bring about.
func isOutage(err error) bool {
	switch status.Code(err) {
	case codes.DeadlineExceeded:
		return true
	case codes.Unavailable:
		return !strings.Contains(err.Error(), tlsMark)
	default:
		return false
	}
}

// finish frees the slots of a request that its handler has not settled.
func (g *guard) finish(ctx context.Context, d *Decision) {
	if err := d.Settle(ctx, nil); err != nil {
		g.log(ctx, "quotaweir was not told that a request ended: its slots are held until their lease ends", err)
	}
}

func (g *guard) log(ctx context.Context, message string, err error) {
	if now := time.Now().Unix(); g.loggedAt.Swap(now) != now {
		cmp.Or(g.opts.Logger, slog.Default()).ErrorContext(ctx, message, "error", err)
	}
}

func unreadable(err error) *Decision {
	if tooLong, ok := errors.AsType[*http.MaxBytesError](err); ok {
		return refusal(http.StatusRequestEntityTooLarge, "too_large", fmt.Sprintf("The body may have at most %d bytes.", tooLong.Limit))
	}
	return refusal(http.StatusBadRequest, "invalid_request", "The body could not be read.")
}

// refusal is a denial made here, in the form of the server's.
func refusal(code int, reason, detail string) *Decision {
	body, _ := json.Marshal(map[string]any{ // strings and a number always marshal
		"type": "about:blank", "title": http.StatusText(code), "status": code, "detail": detail, "reason": reason,
	})
	return &Decision{CheckQuotaResponse: &quotaweirv1.CheckQuotaResponse{
		Decision: quotaweirv1.Decision_DECISION_DENY,
		Reason:   reason,
		Detail:   detail,
		Http: &quotaweirv1.HttpReply{
			Status:          uint32(code),
			Body:            string(body),
			ResponseHeaders: map[string]string{"content-type": "application/problem+json"},
		},
	}}
}
