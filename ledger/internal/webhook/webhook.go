// Package webhook posts messages signed as Standard Webhooks says.
package webhook

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"time"

	standard "github.com/standard-webhooks/standard-webhooks/libraries/go"
)

const (
	// Timeout bounds one attempt. The standard gives a receiver 15 to 30 seconds.
	Timeout = 20 * time.Second
	// longestRetryAfter keeps one wrong answer from silencing the webhook for good.
	longestRetryAfter = 24 * time.Hour
)

// RefusalError is an answer other than a 2xx.
type RefusalError struct {
	Status int
	// RetryAfter is how long the receiver asks to be left alone, or 0.
	RetryAfter time.Duration
}

func (r *RefusalError) Error() string { return fmt.Sprintf("the webhook answered %d", r.Status) }

// Gone reports whether the receiver wants no more messages.
func (r *RefusalError) Gone() bool { return r.Status == http.StatusGone }

// Overloaded reports whether the receiver wants fewer messages, and not only this one later.
func (r *RefusalError) Overloaded() bool {
	return r.RetryAfter > 0 ||
		r.Status == http.StatusTooManyRequests || r.Status == http.StatusBadGateway || r.Status == http.StatusGatewayTimeout
}

// Endpoint is a receiver and the secret that it shares with us.
type Endpoint struct {
	url    string
	signer *standard.Webhook
	client *http.Client
}

// New checks an endpoint's settings. The secret is base64, with or without "whsec_" before it.
func New(address, secret string) (*Endpoint, error) {
	if u, err := url.Parse(address); err != nil || u.Host == "" || u.Scheme != "http" && u.Scheme != "https" {
		return nil, errors.New("the webhook's URL must start with http:// or https://")
	}
	signer, err := standard.NewWebhook(secret)
	if err != nil {
		return nil, errors.New("the webhook needs a secret in base64: make one with `echo whsec_$(openssl rand -base64 32)`")
	}
	// A redirect would turn the POST into a GET, and pass for a delivery.
	noRedirect := func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }
	return &Endpoint{url: address, signer: signer, client: &http.Client{Timeout: Timeout, CheckRedirect: noRedirect}}, nil
}

// ID tells endpoints apart without giving away the URL, which is often a secret.
func (e *Endpoint) ID() string { return fmt.Sprintf("%x", sha256.Sum256([]byte(e.url))) }

// Send makes one attempt. Every attempt at a message has the same id, by which the receiver drops repeats.
func (e *Endpoint) Send(ctx context.Context, id string, body []byte) error {
	now := time.Now()
	signature, err := e.signer.Sign(id, now, body)
	if err != nil {
		return err
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, e.url, bytes.NewReader(body))
	if err != nil {
		return err
	}
	req.Header.Set("Content-Type", "application/json")
	req.Header.Set(standard.HeaderWebhookID, id)
	req.Header.Set(standard.HeaderWebhookTimestamp, strconv.FormatInt(now.Unix(), 10))
	req.Header.Set(standard.HeaderWebhookSignature, signature)
	resp, err := e.client.Do(req)
	if err != nil {
		return errors.Unwrap(err) // without the URL, which is often a secret too
	}
	defer resp.Body.Close()
	_, _ = io.CopyN(io.Discard, resp.Body, 64<<10) // so that the connection is used again
	if resp.StatusCode/100 != 2 {
		return &RefusalError{Status: resp.StatusCode, RetryAfter: retryAfter(resp.Header)}
	}
	return nil
}

// retryAfter reads seconds, or a date by the receiver's own clock.
func retryAfter(h http.Header) time.Duration {
	value := h.Get("Retry-After")
	if seconds, err := strconv.ParseUint(value, 10, 64); err == nil || errors.Is(err, strconv.ErrRange) {
		return time.Duration(min(seconds, uint64(longestRetryAfter/time.Second))) * time.Second
	}
	at, err := http.ParseTime(value)
	if err != nil {
		return 0
	}
	now, err := http.ParseTime(h.Get("Date"))
	if err != nil {
		now = time.Now()
	}
	return min(max(at.Sub(now), 0), longestRetryAfter)
}
