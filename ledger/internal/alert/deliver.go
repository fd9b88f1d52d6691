package alert

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"google.golang.org/protobuf/encoding/protojson"

	quotaweirv1 "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/ledger/internal/core"
	"github.com/quotaweir/quotaweir/ledger/internal/webhook"
)

const (
	deliveriesAtOnce = 16
	// lease keeps other replicas off an alert while an attempt may be under way.
	lease = webhook.Timeout + 5*time.Second
	// An alert is tried after 1, 2, 4... seconds, then every longestPause, until giveUpAfter.
	longestPause = 10 * time.Minute
	giveUpAfter  = 72 * time.Hour
	// longestRest bounds how long an overloaded receiver is spared every alert, unless it asks for more.
	longestRest = time.Minute
)

// courier delivers alerts at least once, and heeds the receiver's answers as Standard Webhooks asks.
type courier struct {
	*core.Core
	to *webhook.Endpoint

	begun bool
	// overloads counts such answers since the last delivery. Meanwhile alerts go one at a time.
	overloads atomic.Int64
}

// restMark names the mark, of no tenant, that keeps every replica from the receiver while it stands.
// After a 410 it has no end, and stands until a replica starts.
func (c *courier) restMark() string { return "webhook " + c.to.ID() }

// deliver makes an attempt at each alert that is due.
func (c *courier) deliver(ctx context.Context) error {
	if !c.begun {
		if err := c.revive(ctx); err != nil {
			return err
		}
		c.begun = true
	}
	for {
		atOnce := deliveriesAtOnce
		if c.overloads.Load() > 0 {
			atOnce = 1
		}
		due, err := c.claim(ctx, atOnce)
		if err != nil {
			return err
		}
		errs := make([]error, len(due))
		var attempts sync.WaitGroup
		for i, a := range due {
			attempts.Go(func() { errs[i] = c.attempt(ctx, a) })
		}
		attempts.Wait()
		if err := errors.Join(errs...); err != nil || len(due) < atOnce {
			return err
		}
	}
}

// revive gives a receiver that was gone another chance.
func (c *courier) revive(ctx context.Context) error {
	return c.DB.System(ctx, func(tx pgx.Tx) error {
		_, err := tx.Exec(ctx, `DELETE FROM alert_marks WHERE tenant = '' AND threshold = $1 AND expires_at = 'infinity'`, c.restMark())
		return err
	})
}

func (c *courier) claim(ctx context.Context, most int) (due []*quotaweirv1.Alert, err error) {
	err = c.DB.System(ctx, func(tx pgx.Tx) error {
		rows, _ := tx.Query(ctx, `UPDATE alerts SET deliver_at = now() + $1, attempts = attempts + 1 WHERE id = ANY (ARRAY(
			SELECT id FROM alerts WHERE deliver_at <= now()
			AND NOT EXISTS (SELECT FROM alert_marks WHERE tenant = '' AND threshold = $3 AND expires_at > now())
			ORDER BY attempts, id LIMIT $2 FOR UPDATE SKIP LOCKED))
			RETURNING `+alertColumns, lease, most, c.restMark())
		due, err = pgx.CollectRows(rows, func(row pgx.CollectableRow) (*quotaweirv1.Alert, error) { return scanAlert(row) })
		return err
	})
	return due, err
}

func (c *courier) attempt(ctx context.Context, a *quotaweirv1.Alert) error {
	var (
		failure error
		rest    time.Duration
		gone    bool
	)
	if c.Now().Sub(a.GetCreatedAt().AsTime()) > giveUpAfter {
		c.Log.WarnContext(ctx, "an alert is too old for the webhook, and is not sent", "alert_id", a.GetAlertId())
	} else {
		failure = c.send(ctx, a)
		rest, gone = c.heed(ctx, a, failure)
	}
	return c.DB.System(ctx, func(tx pgx.Tx) error {
		// The jitter keeps alerts that failed together from coming back together.
		_, err := tx.Exec(ctx, `UPDATE alerts SET deliver_at = CASE WHEN $2 THEN now() +
			greatest(least(2 ^ least(attempts - 1, 20) * interval '1 second', $3) * (1 - random() / 4), $4) END
			WHERE id = $1`, a.GetAlertId(), failure != nil, longestPause, rest)
		if err == nil && (rest > 0 || gone) {
			_, err = tx.Exec(ctx, `INSERT INTO alert_marks AS m (tenant, threshold, expires_at)
				VALUES ('', $1, CASE WHEN $2 THEN 'infinity' ELSE now() + $3 END)
				ON CONFLICT (tenant, threshold) DO UPDATE SET expires_at = greatest(m.expires_at, excluded.expires_at)`,
				c.restMark(), gone, rest)
		}
		return err
	})
}

// heed takes in how an attempt ended, and returns how long the receiver is to get no alert at all.
func (c *courier) heed(ctx context.Context, a *quotaweirv1.Alert, failure error) (rest time.Duration, gone bool) {
	refusal, refused := errors.AsType[*webhook.RefusalError](failure)
	switch {
	case failure == nil:
		c.overloads.Store(0)
	case refused && refusal.Gone():
		c.Log.ErrorContext(ctx, "the webhook is gone, and is sent no more alerts until a replica starts", "error", failure)
		gone = true
	case ctx.Err() == nil:
		if refused && refusal.Overloaded() {
			doubled := time.Second << min(c.overloads.Add(1)-1, 10)
			rest = cmp.Or(refusal.RetryAfter, min(doubled, longestRest))
		}
		c.Log.WarnContext(ctx, "an alert will be sent to the webhook again", "alert_id", a.GetAlertId(), "error", failure)
	}
	return rest, gone
}

func (c *courier) send(ctx context.Context, a *quotaweirv1.Alert) error {
	data, err := protojson.MarshalOptions{UseProtoNames: true, EmitUnpopulated: true}.Marshal(a)
	if err != nil {
		return err
	}
	body, err := json.Marshal(map[string]any{"type": "alert.raised", "timestamp": a.GetCreatedAt().AsTime(), "data": json.RawMessage(data)})
	if err != nil {
		return err
	}
	return c.to.Send(ctx, a.GetAlertId(), body)
}
