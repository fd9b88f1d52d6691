package alert

import (
	"context"
	"encoding/json"
	"errors"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"
	"google.golang.org/protobuf/encoding/protojson"

	quotaweirv1 "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/ledger/internal/webhook"
)

const (
	deliveriesAtOnce = 16
	// lease keeps other replicas off an alert while an attempt may be under way.
	lease = webhook.Timeout + 5*time.Second
	// An alert is tried after 1, 2, 4... seconds, then every longestPause, until giveUpAfter.
	longestPause = 10 * time.Minute
	giveUpAfter  = 72 * time.Hour
)

// deliver makes an attempt at each alert that is due. Delivery is at least once.
func (s *service) deliver(ctx context.Context) error {
	for {
		due, err := s.claim(ctx)
		if err != nil {
			return err
		}
		errs := make([]error, len(due))
		var attempts sync.WaitGroup
		for i, a := range due {
			attempts.Go(func() { errs[i] = s.attempt(ctx, a) })
		}
		attempts.Wait()
		if err := errors.Join(errs...); err != nil || len(due) < deliveriesAtOnce {
			return err
		}
	}
}

func (s *service) claim(ctx context.Context) (due []*quotaweirv1.Alert, err error) {
	err = s.DB.System(ctx, func(tx pgx.Tx) error {
		rows, _ := tx.Query(ctx, `UPDATE alerts SET deliver_at = now() + $1, attempts = attempts + 1 WHERE id = ANY (ARRAY(
			SELECT id FROM alerts WHERE deliver_at <= now() ORDER BY attempts, id LIMIT $2 FOR UPDATE SKIP LOCKED))
			RETURNING `+alertColumns, lease, deliveriesAtOnce)
		due, err = pgx.CollectRows(rows, func(row pgx.CollectableRow) (*quotaweirv1.Alert, error) { return scanAlert(row) })
		return err
	})
	return due, err
}

func (s *service) attempt(ctx context.Context, a *quotaweirv1.Alert) error {
	var failure error
	if s.Now().Sub(a.GetCreatedAt().AsTime()) > giveUpAfter {
		s.Log.WarnContext(ctx, "an alert is too old for the webhook, and is not sent", "alert_id", a.GetAlertId())
	} else if failure = s.send(ctx, a); failure != nil && ctx.Err() == nil {
		s.Log.WarnContext(ctx, "an alert will be sent to the webhook again", "alert_id", a.GetAlertId(), "error", failure)
	}
	return s.DB.System(ctx, func(tx pgx.Tx) error {
		_, err := tx.Exec(ctx, `UPDATE alerts SET deliver_at = CASE WHEN $2 THEN now() + least(2 ^ least(attempts - 1, 20) * interval '1 second', $3) END
			WHERE id = $1`, a.GetAlertId(), failure != nil, longestPause)
		return err
	})
}

func (s *service) send(ctx context.Context, a *quotaweirv1.Alert) error {
	data, err := protojson.MarshalOptions{UseProtoNames: true, EmitUnpopulated: true}.Marshal(a)
	if err != nil {
		return err
	}
	body, err := json.Marshal(map[string]any{"type": "alert.raised", "timestamp": a.GetCreatedAt().AsTime(), "data": json.RawMessage(data)})
	if err != nil {
		return err
	}
	return s.webhook.Send(ctx, a.GetAlertId(), body)
}
