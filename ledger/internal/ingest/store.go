package ingest

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/quotaweir/quotaweir/ledger/internal/event"
	"github.com/quotaweir/quotaweir/ledger/internal/licensing"
	"github.com/quotaweir/quotaweir/ledger/internal/rawevents"
	"github.com/quotaweir/quotaweir/ledger/internal/rollup"
)

// write runs fn as the only writer of the tenant's events, having refused those of closed days.
func (b *batch) write(ctx context.Context, fn func(tx pgx.Tx, closedUntil time.Time) error) error {
	return b.DB.Tenant(ctx, b.tenant.ID, func(tx pgx.Tx) error {
		if err := rawevents.Lock(ctx, tx, b.tenant.ID); err != nil {
			return err
		}
		closedUntil, err := rawevents.HoldOpen(ctx, tx)
		if err != nil {
			return err
		}
		for _, it := range b.items {
			if it.At.Before(closedUntil) {
				it.refuse(http.StatusBadRequest, it.TimeField(), "is in a day that has been archived")
			}
		}
		if err := fn(tx, closedUntil); err != nil {
			return err
		}
		var active []*event.Event
		for _, it := range b.items {
			if it.accepted() {
				active = append(active, it.Event)
			}
		}
		b.newcomers, err = licensing.Seen(ctx, tx, b.tenant.ID, active, b.now)
		return err
	})
}

func (b *batch) storeHeartbeats(ctx context.Context) error {
	return b.write(ctx, func(tx pgx.Tx, _ time.Time) error {
		change := rollup.NewChange(b.tenant.ID, b.zone, b.oldest())
		for _, it := range b.items {
			if it.accepted() {
				change.Heartbeat(it.Event)
			}
		}
		return change.Apply(ctx, tx)
	})
}

func (b *batch) storeEvents(ctx context.Context) error {
	for _, it := range b.items {
		if err := b.partitions.Ensure(ctx, it.At); err != nil {
			return err
		}
		it.Charged = b.tariff.Price(it.Event)
	}
	return b.write(ctx, func(tx pgx.Tx, closedUntil time.Time) error {
		added, replaced, err := b.sift(ctx, tx, closedUntil)
		if err != nil || len(added) == 0 {
			return err
		}
		var places []rawevents.Place
		var successors []rawevents.Stored
		change := rollup.NewChange(b.tenant.ID, b.zone, b.oldest())
		for _, s := range added {
			change.Add(s)
			if place, ok := replaced[s.CorrelationID]; ok {
				places, successors = append(places, place), append(successors, s)
			}
		}
		removed, err := rawevents.Remove(ctx, tx, b.tenant.ID, places)
		if err != nil {
			return err
		}
		for i, old := range removed {
			change.Remove(old, successors[i])
		}
		if err := rawevents.Insert(ctx, tx, b.tenant.ID, added, b.now); err != nil {
			return err
		}
		if err := change.Apply(ctx, tx); err != nil {
			return err
		}
		return b.tariff.Queue(ctx, tx, added, removed)
	})
}

// sift answers each event as if they had come one by one. It returns the last
// accepted event of each job, and where the batch's jobs had an event before.
func (b *batch) sift(ctx context.Context, tx pgx.Tx, closedUntil time.Time) (added []rawevents.Stored, before map[string]rawevents.Place, err error) {
	ids, days := make([]string, len(b.items)), make([]time.Time, len(b.items))
	for i, it := range b.items {
		ids[i], days[i] = it.CorrelationID, it.Day
	}
	if before, err = rawevents.Find(ctx, tx, b.tenant.ID, ids, closedUntil); err != nil {
		return nil, nil, err
	}
	names, err := rollup.LoadMeterNames(ctx, tx, b.tenant.ID, slices.MinFunc(days, time.Time.Compare), slices.MaxFunc(days, time.Time.Compare))
	if err != nil {
		return nil, nil, err
	}
	position := map[string]int{}
	for _, it := range b.items {
		latest := before[it.CorrelationID].At
		i, inBatch := position[it.CorrelationID]
		if inBatch {
			latest = added[i].At
		}
		switch {
		case !it.accepted():
		case !it.At.After(latest):
			it.refuse(http.StatusConflict, "job.correlation_id", "a duplicate: this job already has an event of that time or later")
		case !names.Admit(it.Stored):
			it.refuse(http.StatusBadRequest, "metrics", fmt.Sprintf("a tenant may use at most %d meters in a day", rollup.MaxMeters))
		default:
			it.result.Replaced, it.result.Flagged = !latest.IsZero(), it.Flagged
			if inBatch {
				added[i] = it.Stored
			} else {
				position[it.CorrelationID], added = len(added), append(added, it.Stored)
			}
		}
	}
	return added, before, nil
}
