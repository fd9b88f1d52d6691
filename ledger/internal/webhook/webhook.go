// Package webhook posts messages signed as Standard Webhooks says.
package webhook

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"time"

	standard "github.com/standard-webhooks/standard-webhooks/libraries/go"
)

// Timeout bounds one attempt.
const Timeout = 10 * time.Second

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
		return fmt.Errorf("the webhook answered %d", resp.StatusCode)
	}
	return nil
}
