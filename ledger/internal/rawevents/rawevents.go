// Package rawevents keeps each job's latest event, in a partition for each UTC day.
package rawevents

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype/zeronull"

	"github.com/quotaweir/quotaweir/ledger/internal/db"
	"github.com/quotaweir/quotaweir/ledger/internal/event"
)

// Stored is an event with what the ledger worked out when it arrived.
type Stored struct {
	*event.Event
	// Day is its date in the tenant's zone, as midnight UTC.
	Day time.Time
	// Charged is what went to the counters.
	Charged event.Meters
}

// Place is where a job's event lies.
type Place struct {
	CorrelationID string
	At, Started   time.Time
}

// Lock makes tx the only one that changes a tenant's events and rollups.
func Lock(ctx context.Context, tx pgx.Tx, tenant string) error {
	return db.Lock(ctx, tx, "events:"+tenant)
}

// Find returns the places of the jobs that have an event at or after since. It
// needs a transaction in which [HoldOpen] was called.
func Find(ctx context.Context, tx pgx.Tx, tenant string, ids []string, since time.Time) (map[string]Place, error) {
	// The LIMIT makes it one index probe for each id, however wrong the statistics of a growing table are.
	rows, _ := tx.Query(ctx, `SELECT wanted, at, started_at FROM unnest($2::text[]) AS wanted,
		LATERAL (SELECT at, started_at FROM event_ids WHERE tenant = $1 AND correlation_id = wanted LIMIT 1) AS found
		WHERE at >= $3`, tenant, ids, since)
	places := map[string]Place{}
	var p Place
	_, err := pgx.ForEachRow(rows, []any{&p.CorrelationID, &p.At, &p.Started}, func() error {
		places[p.CorrelationID] = p
		return nil
	})
	return places, err
}

// Remove deletes events and returns them, without their JSON.
func Remove(ctx context.Context, tx pgx.Tx, tenant string, places []Place) ([]Stored, error) {
	if len(places) == 0 {
		return nil, nil
	}
	removed := make([]Stored, len(places))
	var batch pgx.Batch
	for i, p := range places {
		s := &removed[i]
		s.Event = &event.Event{Tenant: tenant, CorrelationID: p.CorrelationID, At: p.At.UTC(), Started: p.Started.UTC()}
		// Naming the partition spares each statement the locks of all the others.
		batch.Queue(`DELETE FROM `+partition(p.At)+` WHERE tenant = $1 AND started_at = $2 AND correlation_id = $3 AND at = $4
			RETURNING day, status, agent_id, agent_type, node_id, scope, model, meters, charged`,
			tenant, p.Started, p.CorrelationID, p.At,
		).QueryRow(func(row pgx.Row) error {
			return row.Scan(&s.Day, &s.Status, &s.AgentID, &s.AgentType, &s.NodeID, &s.Scope, &s.Model, &s.Meters, &s.Charged)
		})
	}
	return removed, tx.SendBatch(ctx, &batch).Close()
}

// Insert stores events of distinct jobs. It uses arrays because row-level security rules out COPY.
func Insert(ctx context.Context, tx pgx.Tx, tenant string, events []Stored, now time.Time) error {
	text := func(of func(Stored) string) []string { return column(events, of) }
	times := func(of func(Stored) time.Time) []time.Time { return column(events, of) }
	_, err := tx.Exec(ctx, `
		WITH new AS (
			SELECT * FROM unnest($3::text[], $4::timestamptz[], $5::date[], $6::timestamptz[], $7::timestamptz[], $8::boolean[],
				$9::text[], $10::text[], $11::text[], $12::text[], $13::text[], $14::text[], $15::text[], $16::text[], $17::text[])
			AS t (id, at, day, started_at, ended_at, flagged, status, agent_id, agent_type, node_id, scope, model, meters, charged, event)
		), placed AS (
			INSERT INTO event_ids SELECT $1, id, at, started_at FROM new
			ON CONFLICT (tenant, correlation_id) DO UPDATE SET at = excluded.at, started_at = excluded.started_at
		)
		INSERT INTO events (tenant, correlation_id, at, day, received_at, started_at, ended_at, flagged,
			status, agent_id, agent_type, node_id, scope, model, meters, charged, event)
		SELECT $1, id, at, day, $2, started_at, ended_at, flagged,
			status, agent_id, agent_type, node_id, scope, model, meters::jsonb, charged::jsonb, event FROM new`,
		tenant, now,
		text(func(s Stored) string { return s.CorrelationID }),
		times(func(s Stored) time.Time { return s.At }),
		times(func(s Stored) time.Time { return s.Day }),
		times(func(s Stored) time.Time { return s.Started }),
		column(events, func(s Stored) zeronull.Timestamptz { return zeronull.Timestamptz(s.Ended) }),
		column(events, func(s Stored) bool { return s.Flagged }),
		text(func(s Stored) string { return s.Status }),
		text(func(s Stored) string { return s.AgentID }),
		text(func(s Stored) string { return s.AgentType }),
		text(func(s Stored) string { return s.NodeID }),
		text(func(s Stored) string { return s.Scope }),
		text(func(s Stored) string { return s.Model }),
		text(func(s Stored) string { return s.Meters.String() }),
		text(func(s Stored) string { return s.Charged.String() }),
		text(func(s Stored) string { return string(s.Canonical) }))
	return err
}

func column[T any](events []Stored, of func(Stored) T) []T {
	values := make([]T, len(events))
	for i, s := range events {
		values[i] = of(s)
	}
	return values
}
