package rollup

import (
	"context"
	"math/big"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/quotaweir/quotaweir/ledger/internal/event"
	"github.com/quotaweir/quotaweir/ledger/internal/rawevents"
)

// Change is what a batch of one tenant's events does to its rollups.
type Change struct {
	tenant string
	zone   *time.Location
	since  time.Time

	rows        map[rowKey]*totals
	days        map[time.Time]*totals
	staleMemory map[time.Time]bool
	presence    map[presenceKey]presence
}

type rowKey struct {
	period          string
	start           time.Time
	node, agentType string
}

type presenceKey struct {
	day      time.Time
	kind, id string
}

type presence struct {
	events    int64
	heartbeat bool
}

// NewChange starts a change. A job counts towards the concurrency of each day that it ran on, back to since.
func NewChange(tenant string, zone *time.Location, since time.Time) *Change {
	return &Change{
		tenant: tenant, zone: zone, since: since,
		rows: map[rowKey]*totals{}, days: map[time.Time]*totals{}, staleMemory: map[time.Time]bool{}, presence: map[presenceKey]presence{},
	}
}

// Add counts an event in.
func (c *Change) Add(s rawevents.Stored) { c.count(s, 1) }

// Remove counts an event out, for the one that replaces it.
func (c *Change) Remove(old, next rawevents.Stored) {
	c.count(old, -1)
	outdone := rowKeys(old) == rowKeys(next) && next.Meters[event.PeakMeter] >= old.Meters[event.PeakMeter]
	if old.Meters[event.PeakMeter] > 0 && !outdone {
		c.staleMemory[old.Day] = true
	}
}

// Heartbeat counts an agent and its node as active.
func (c *Change) Heartbeat(e *event.Event) {
	day := DayOf(e.At, c.zone)
	totalsAt(c.days, day)
	c.present(day, e, presence{heartbeat: true})
}

func rowKeys(s rawevents.Stored) [2]rowKey {
	return [2]rowKey{{Hourly, s.At.Truncate(time.Hour), s.NodeID, s.AgentType}, {Daily, s.Day, s.NodeID, s.AgentType}}
}

func (c *Change) count(s rawevents.Stored, sign int64) {
	for _, key := range rowKeys(s) {
		totalsAt(c.rows, key).add(s.Event, sign)
	}
	totalsAt(c.days, s.Day).add(s.Event, sign)
	c.present(s.Day, s.Event, presence{events: sign})

	first := s.Started
	if first.Before(c.since) {
		first = c.since
	}
	for day := DayOf(first, c.zone); day.Before(s.Day); day = day.Add(oneDay) {
		totalsAt(c.days, day)
	}
}

func (c *Change) present(day time.Time, e *event.Event, more presence) {
	for _, key := range [...]presenceKey{{day, "seat", e.AgentID}, {day, "node", e.NodeID}} {
		p := c.presence[key]
		c.presence[key] = presence{p.events + more.events, p.heartbeat || more.heartbeat}
	}
}

func totalsAt[K comparable](m map[K]*totals, key K) *totals {
	if m[key] == nil {
		m[key] = &totals{meters: map[string]*big.Int{}}
	}
	return m[key]
}

// Apply writes the change, in a transaction that holds [rawevents.Lock].
func (c *Change) Apply(ctx context.Context, tx pgx.Tx) error {
	var batch pgx.Batch
	c.queueRows(&batch)
	c.queueDays(&batch)
	c.queuePresence(&batch)
	return tx.SendBatch(ctx, &batch).Close()
}

func (c *Change) queueRows(batch *pgx.Batch) {
	var (
		periods, nodes, agentTypes []string
		starts                     []time.Time
		sums                       columns
	)
	for key, t := range c.rows {
		periods, starts = append(periods, key.period), append(starts, key.start)
		nodes, agentTypes = append(nodes, key.node), append(agentTypes, key.agentType)
		sums.append(t)
	}
	batch.Queue(`INSERT INTO rollups AS r (tenant, period, start, node_id, agent_type, meters, jobs, succeeded, failed)
		SELECT $1, * FROM unnest($2::text[], $3::timestamptz[], $4::text[], $5::text[], $6::text[]::jsonb[], $7::bigint[], $8::bigint[], $9::bigint[])
		ON CONFLICT (tenant, period, start, node_id, agent_type) DO UPDATE SET meters = merge_meters(r.meters, excluded.meters),
			jobs = r.jobs + excluded.jobs, succeeded = r.succeeded + excluded.succeeded, failed = r.failed + excluded.failed`,
		c.tenant, periods, starts, nodes, agentTypes, sums.meters, sums.jobs, sums.succeeded, sums.failed)
}

func (c *Change) queueDays(batch *pgx.Batch) {
	var (
		days        []time.Time
		staleMemory []bool
		sums        columns
	)
	for day, t := range c.days {
		days, staleMemory = append(days, day), append(staleMemory, c.staleMemory[day])
		sums.append(t)
	}
	batch.Queue(`INSERT INTO days (tenant, day, stale_memory, meters, jobs, succeeded, failed)
		SELECT $1, * FROM unnest($2::date[], $3::boolean[], $4::text[]::jsonb[], $5::bigint[], $6::bigint[], $7::bigint[])
		ON CONFLICT (tenant, day, source) DO UPDATE SET meters = merge_meters(days.meters, excluded.meters),
			jobs = days.jobs + excluded.jobs, succeeded = days.succeeded + excluded.succeeded, failed = days.failed + excluded.failed,
			stale = true, stale_memory = days.stale_memory OR excluded.stale_memory, synced = false, revision = `+nextRevision,
		c.tenant, days, staleMemory, sums.meters, sums.jobs, sums.succeeded, sums.failed)
}

func (c *Change) queuePresence(batch *pgx.Batch) {
	var (
		days       []time.Time
		kinds, ids []string
		events     []int64
		heartbeats []bool
	)
	for key, p := range c.presence {
		if p != (presence{}) {
			days, kinds, ids = append(days, key.day), append(kinds, key.kind), append(ids, key.id)
			events, heartbeats = append(events, p.events), append(heartbeats, p.heartbeat)
		}
	}
	batch.Queue(`INSERT INTO presence AS p (tenant, day, kind, id, events, heartbeat)
		SELECT $1, * FROM unnest($2::date[], $3::text[], $4::text[], $5::bigint[], $6::boolean[])
		ON CONFLICT (tenant, day, kind, id) DO UPDATE SET events = p.events + excluded.events, heartbeat = p.heartbeat OR excluded.heartbeat`,
		c.tenant, days, kinds, ids, events, heartbeats)
}
