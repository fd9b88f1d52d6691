// Package rawevents keeps each job's latest event, in a partition for each UTC day,
// and beside them the versions that later ones replaced.
package rawevents

import (
	"context"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"
	"github.com/jackc/pgx/v5/pgtype/zeronull"

	"github.com/quotaweir/quotaweir/ledger/internal/db"
	"github.com/quotaweir/quotaweir/ledger/internal/event"
)

// Stored is an event with what the ledger worked out when it arrived.
type Stored struct {
	*event.Event
	// Day is its date in the tenant's zone, as midnight UTC.
	Day time.Time
	// Charged is what it came to on each meter that a limit counted.
	Charged event.Meters
	// Postings are what its job stands charged with. They are nil if an older ledger took the event.
	Postings []byte
	// Received is set for an event that was loaded.
	Received time.Time

	row pgtype.TID
}

// Place is where a job's event lies.
type Place struct {
	CorrelationID string
	At, Started   time.Time
	postings      []byte
}

// Lock makes tx the only one that changes a tenant's events and rollups.
func Lock(ctx context.Context, tx pgx.Tx, tenant string) error {
	return db.Lock(ctx, tx, "events:"+tenant)
}

// Find returns the places of the jobs that have an event at or after since. It
// needs a transaction in which [HoldOpen] was called.
func Find(ctx context.Context, tx pgx.Tx, tenant string, ids []string, since time.Time) (map[string]Place, error) {
	// The LIMIT makes it one index probe for each id, however wrong the statistics of a growing table are.
	rows, _ := tx.Query(ctx, `SELECT wanted, at, started_at, CASE WHEN posted_at = at THEN postings END FROM unnest($2::text[]) AS wanted,
		LATERAL (SELECT * FROM event_ids WHERE tenant = $1 AND correlation_id = wanted LIMIT 1) AS found
		WHERE at >= $3`, tenant, ids, since)
	places := map[string]Place{}
	var p Place
	_, err := pgx.ForEachRow(rows, []any{&p.CorrelationID, &p.At, &p.Started, &p.postings}, func() error {
		places[p.CorrelationID] = p
		return nil
	})
	return places, err
}

// Load returns the events at some places by their ids, without their JSON.
func Load(ctx context.Context, tx pgx.Tx, tenant string, places []Place) (map[string]Stored, error) {
	loaded := make(map[string]Stored, len(places))
	var batch pgx.Batch
	// Naming the partition spares each statement the locks of all the others.
	for name, places := range byPartition(places, func(p Place) time.Time { return p.At }) {
		batch.Queue(`SELECT n, row, day, received_at, status, agent_id, agent_type, node_id, scope, model, meters, charged
			FROM unnest($2::text[], $3::timestamptz[], $4::timestamptz[]) WITH ORDINALITY AS p (id, started, instant, n),
			LATERAL (SELECT ctid AS row, * FROM `+name+`
				WHERE tenant = $1 AND started_at = started AND correlation_id = id AND at = instant LIMIT 1) AS found`,
			tenant, column(places, func(p Place) string { return p.CorrelationID }),
			column(places, func(p Place) time.Time { return p.Started }), column(places, func(p Place) time.Time { return p.At }),
		).Query(func(rows pgx.Rows) error {
			for rows.Next() {
				var n int
				s := Stored{Event: &event.Event{Tenant: tenant}}
				err := rows.Scan(&n, &s.row, &s.Day, &s.Received, &s.Status, &s.AgentID, &s.AgentType, &s.NodeID,
					&s.Scope, &s.Model, &s.Meters, &s.Charged)
				if err != nil {
					return err
				}
				p := places[n-1]
				s.CorrelationID, s.At, s.Started, s.Postings = p.CorrelationID, p.At.UTC(), p.Started.UTC(), p.postings
				loaded[s.CorrelationID] = s
			}
			return rows.Err()
		})
	}
	return loaded, send(ctx, tx, &batch)
}

// Supersede moves events that tx has loaded to the earlier versions.
func Supersede(ctx context.Context, tx pgx.Tx, events []Stored) error {
	var batch pgx.Batch
	for name, events := range byPartition(events, func(s Stored) time.Time { return s.At }) {
		batch.Queue(`WITH gone AS (DELETE FROM `+name+` WHERE ctid = ANY($1) RETURNING *) INSERT INTO superseded_events SELECT * FROM gone`,
			column(events, func(s Stored) pgtype.TID { return s.row }))
	}
	return send(ctx, tx, &batch)
}

func send(ctx context.Context, tx pgx.Tx, batch *pgx.Batch) error {
	if batch.Len() == 0 {
		return nil
	}
	return tx.SendBatch(ctx, batch).Close()
}

func byPartition[T any](items []T, at func(T) time.Time) map[string][]T {
	groups := map[string][]T{}
	for _, item := range items {
		name := partition(at(item))
		groups[name] = append(groups[name], item)
	}
	return groups
}

// Insert stores the latest events of distinct jobs, and versions that they
// superseded on arrival. It uses arrays because row-level security rules out COPY.
func Insert(ctx context.Context, tx pgx.Tx, tenant string, latest, superseded []Stored, now time.Time) error {
	events := slices.Concat(latest, superseded)
	text := func(of func(Stored) string) []string { return column(events, of) }
	times := func(of func(Stored) time.Time) []time.Time { return column(events, of) }
	const row = `$1, id, at, day, $2, started_at, ended_at, flagged,
		status, agent_id, agent_type, node_id, scope, model, meters::jsonb, charged::jsonb, event`
	_, err := tx.Exec(ctx, `
		WITH new AS (
			SELECT * FROM unnest($4::bytea[], $5::text[], $6::timestamptz[], $7::date[], $8::timestamptz[], $9::timestamptz[], $10::boolean[],
				$11::text[], $12::text[], $13::text[], $14::text[], $15::text[], $16::text[], $17::text[], $18::text[], $19::text[])
			WITH ORDINALITY AS t (postings, id, at, day, started_at, ended_at, flagged,
				status, agent_id, agent_type, node_id, scope, model, meters, charged, event, n)
		), placed AS (
			INSERT INTO event_ids SELECT $1, id, at, started_at, postings, at FROM new WHERE n <= $3
			ON CONFLICT (tenant, correlation_id) DO UPDATE
			SET at = excluded.at, started_at = excluded.started_at, postings = excluded.postings, posted_at = excluded.at
		), kept AS (
			INSERT INTO superseded_events SELECT `+row+` FROM new WHERE n > $3
		)
		INSERT INTO events SELECT `+row+` FROM new WHERE n <= $3`,
		tenant, now, len(latest),
		column(events, func(s Stored) []byte { return s.Postings }),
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

func column[S, T any](items []S, of func(S) T) []T {
	values := make([]T, len(items))
	for i, s := range items {
		values[i] = of(s)
	}
	return values
}
