package ingest

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/quotaweir/quotaweir/ledger/internal/charge"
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

// errUnsettled undoes a transaction that is to replace an event of an older ledger, whose bill may be on its way.
var errUnsettled = errors.New("an older ledger's events may not be in the books yet")

func (b *batch) storeEvents(ctx context.Context) error {
	versions := make([]*charge.Version, len(b.items))
	for i, it := range b.items {
		if err := b.partitions.Ensure(ctx, it.At); err != nil {
			return err
		}
		versions[i] = &it.Version
	}
	b.tariff.AwaitRequests(ctx, versions)
	take := func(settled *bool) error {
		return b.write(ctx, func(tx pgx.Tx, closedUntil time.Time) error { return b.take(ctx, tx, closedUntil, settled) })
	}
	if err := take(nil); !errors.Is(err, errUnsettled) {
		return err
	}
	return take(new(charge.Settle(ctx, b.Core, b.tenant.ID) == nil))
}

// take stores, bills and rolls up the batch. settled is nil until [charge.Settle] has been tried.
func (b *batch) take(ctx context.Context, tx pgx.Tx, closedUntil time.Time, settled *bool) error {
	times, earlier, err := b.findEarlier(ctx, tx, closedUntil)
	if err != nil {
		return err
	}
	bill := b.tariff.NewBill(tx, b.schedule, b.now, len(b.items))
	for _, s := range earlier {
		if s.Postings == nil && settled == nil {
			return errUnsettled
		}
		if err := bill.Resume(ctx, s, settled != nil && *settled); err != nil {
			return err
		}
	}
	if !b.operator && (len(earlier) > 0 || b.repeatsAJob()) {
		if err := bill.GuardClosed(ctx); err != nil {
			return err
		}
	}
	latest, superseded, err := b.sift(ctx, tx, bill, times)
	if err != nil || len(latest) == 0 {
		return err
	}
	var replaced []rawevents.Stored
	change := rollup.NewChange(b.tenant.ID, b.zone, b.oldest())
	for i, s := range latest {
		change.Add(s)
		if old, ok := earlier[s.CorrelationID]; ok {
			change.Remove(old, s)
			replaced = append(replaced, old)
		}
		if latest[i].Postings, err = bill.Postings(s.CorrelationID); err != nil {
			return err
		}
	}
	if err := rawevents.Supersede(ctx, tx, replaced); err != nil {
		return err
	}
	if err := rawevents.Insert(ctx, tx, b.tenant.ID, latest, superseded, b.now); err != nil {
		return err
	}
	if err := change.Apply(ctx, tx); err != nil {
		return err
	}
	// Last, because the drain and other tenants may wait for its rows.
	return bill.Write(ctx)
}

func (b *batch) repeatsAJob() bool {
	jobs := make(map[string]bool, len(b.items))
	for _, it := range b.items {
		jobs[it.CorrelationID] = true
	}
	return len(jobs) < len(b.items)
}

// findEarlier returns the time of each of the batch's jobs that has an event, and the events that the batch may replace.
func (b *batch) findEarlier(ctx context.Context, tx pgx.Tx, since time.Time) (map[string]time.Time, map[string]rawevents.Stored, error) {
	ids := make([]string, len(b.items))
	for i, it := range b.items {
		ids[i] = it.CorrelationID
	}
	places, err := rawevents.Find(ctx, tx, b.tenant.ID, ids, since)
	if err != nil {
		return nil, nil, err
	}
	times := make(map[string]time.Time, len(b.items))
	var outdated []rawevents.Place
	for _, it := range b.items {
		if place, found := places[it.CorrelationID]; found {
			if times[it.CorrelationID] = place.At; it.At.After(place.At) {
				outdated = append(outdated, place)
				delete(places, it.CorrelationID)
			}
		}
	}
	earlier, err := rawevents.Load(ctx, tx, b.tenant.ID, outdated)
	return times, earlier, err
}

// sift answers and bills each event as if they had come one by one, after those at times.
// It returns the last accepted event of each job, and the others that were accepted.
func (b *batch) sift(ctx context.Context, tx pgx.Tx, bill *charge.Bill, times map[string]time.Time) (
	latest, superseded []rawevents.Stored, err error,
) {
	byDay := func(a, b *item) int { return a.Day.Compare(b.Day) }
	names, err := rollup.LoadMeterNames(ctx, tx, b.tenant.ID, slices.MinFunc(b.items, byDay).Day, slices.MaxFunc(b.items, byDay).Day)
	if err != nil {
		return nil, nil, err
	}
	position := map[string]int{}
	for _, it := range b.items {
		last, known := times[it.CorrelationID]
		switch {
		case !it.accepted():
		case !it.At.After(last):
			it.refuse(http.StatusConflict, "job.correlation_id", "a duplicate: this job already has an event of that time or later")
		case !names.Admit(it.Stored):
			it.refuse(http.StatusBadRequest, "metrics", fmt.Sprintf("a tenant may use at most %d meters in a day", rollup.MaxMeters))
		case !bill.Take(&it.Version):
			it.refuse(http.StatusConflict, "metrics", "would lower the usage of a cycle that is closed: only the admin token may")
		default:
			it.result.Replaced, it.result.Flagged, times[it.CorrelationID] = known, it.Flagged, it.At
			if i, inBatch := position[it.CorrelationID]; inBatch {
				superseded, latest[i] = append(superseded, latest[i]), it.Stored
			} else {
				position[it.CorrelationID], latest = len(latest), append(latest, it.Stored)
			}
		}
	}
	return latest, superseded, nil
}
