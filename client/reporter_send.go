package client

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"slices"
	"time"

	"google.golang.org/protobuf/encoding/protojson"

	quotaweirv1 "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
)

const sendTimeout = 30 * time.Second

// sendOldest delivers one batch, if there is one, and drops it from the spool.
func (r *Reporter) sendOldest(ctx context.Context) error {
	select {
	case r.turn <- struct{}{}:
		defer func() { <-r.turn }()
	case <-ctx.Done():
		return ctx.Err()
	}
	path := r.spool.oldest()
	if path == "" {
		return nil
	}
	events, damaged, err := readBatch(path)
	if err != nil {
		return err
	}
	if len(events) > 0 {
		if err := r.deliver(ctx, events); err != nil {
			return err
		}
	}
	if damaged > 0 {
		r.opts.Logger.Warn("damaged lines in the spool were left out", "file", path, "lines", damaged)
	}
	return r.spool.dropOldest()
}

func (r *Reporter) deliver(ctx context.Context, events [][]byte) error {
	results, err := r.post(ctx, "/v1/ingest/usage", events)
	if err != nil {
		return err
	}
	// Only these answers are final. After a 401 the token or key can be put right, so the batch waits.
	final := []int32{http.StatusAccepted, http.StatusConflict, http.StatusBadRequest}
	for _, result := range results {
		if !slices.Contains(final, result.GetStatus()) {
			return fmt.Errorf("the ledger answered %d: %s", result.GetStatus(), result.GetMessage())
		}
	}
	for _, result := range results {
		if result.GetStatus() == http.StatusBadRequest {
			r.opts.Logger.Error("the ledger refused a usage event", "correlation_id", result.GetCorrelationId(), "error", result.GetMessage())
		}
		if r.opts.OnResult != nil {
			r.opts.OnResult(result)
		}
	}
	return nil
}

// post signs events and returns a result for each. An answer without them, such as a proxy's, is an error.
func (r *Reporter) post(ctx context.Context, route string, events [][]byte) ([]*quotaweirv1.EventResult, error) {
	body := []byte{'['}
	for _, event := range events {
		var err error
		if body, err = appendSigned(body, event, r.opts.KeyID, r.opts.Key); err != nil {
			return nil, err
		}
		body = append(body, ',')
	}
	body[len(body)-1] = ']'

	ctx, cancel := context.WithTimeout(ctx, sendTimeout)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, r.opts.URL+route, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	req.Header.Set("Content-Type", "application/json")
	req.Header.Set("Authorization", "Bearer "+r.opts.Token)
	resp, err := r.opts.HTTPClient.Do(req)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	text, err := io.ReadAll(io.LimitReader(resp.Body, 32<<20))
	if err != nil {
		return nil, err
	}
	var answer quotaweirv1.IngestUsageResponse
	if err := (protojson.UnmarshalOptions{DiscardUnknown: true}).Unmarshal(text, &answer); err != nil || len(answer.GetResults()) != len(events) {
		return nil, fmt.Errorf("the ledger answered %d: %.300s", resp.StatusCode, bytes.TrimSpace(text))
	}
	return answer.GetResults(), nil
}
