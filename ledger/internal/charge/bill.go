package charge

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/go-json-experiment/json"
	"github.com/jackc/pgx/v5"

	"github.com/quotaweir/quotaweir/internal/account"
	"github.com/quotaweir/quotaweir/ledger/internal/books"
	"github.com/quotaweir/quotaweir/ledger/internal/db"
	"github.com/quotaweir/quotaweir/ledger/internal/rawevents"
)

// Bill is what some versions of one tenant's events change in the books. It lives
// in one transaction of that tenant, which holds [rawevents.Lock].
type Bill struct {
	*Tariff
	tx       pgx.Tx
	schedule account.Schedule
	now      time.Time

	jobs    map[string]job
	changes []posting
	// final are the cycles whose usage these versions may not lower.
	final []books.Cycle
}

// NewBill starts a bill for about n versions.
func (t *Tariff) NewBill(tx pgx.Tx, schedule account.Schedule, now time.Time, n int) *Bill {
	const usualLimits = 4
	return &Bill{Tariff: t, tx: tx, schedule: schedule, now: now, jobs: make(map[string]job, n), changes: make([]posting, 0, n*usualLimits)}
}

// GuardClosed has [Bill.Take] refuse a version that would lower a closed cycle.
func (b *Bill) GuardClosed(ctx context.Context) (err error) {
	b.final, err = books.Closed(ctx, b.tx, b.tenant)
	return err
}

// Resume tells the bill of a job's latest stored event. For one that an older ledger
// took, settled says whether [Settle] has succeeded since.
func (b *Bill) Resume(ctx context.Context, s rawevents.Stored, settled bool) (err error) {
	j := job{latest: b.reprice(ctx, s)}
	if s.Postings == nil {
		j.held, err = b.presume(ctx, s, &j.latest, settled)
	} else if err = json.Unmarshal(s.Postings, &j.held); err != nil {
		err = fmt.Errorf("read the postings of job %q: %w", s.CorrelationID, err)
	}
	b.jobs[s.CorrelationID] = j
	return err
}

// Take bills a job's next version, unless that would lower a cycle which is guarded.
func (b *Bill) Take(v *Version) bool {
	held, changes := b.difference(b.changes, b.jobs[v.CorrelationID], v)
	if slices.ContainsFunc(changes[len(b.changes):], b.lowersFinal) {
		return false
	}
	b.jobs[v.CorrelationID], b.changes = job{held, v.quote}, changes
	return true
}

func (b *Bill) lowersFinal(change posting) bool {
	return change.Amount < 0 && change.recorded() &&
		slices.ContainsFunc(b.final, func(c books.Cycle) bool { return c.Holds(time.UnixMilli(change.Hour)) })
}

// Postings returns what to store with a job's latest event.
func (b *Bill) Postings(correlationID string) ([]byte, error) {
	cycleOf := func(at time.Time) time.Time {
		start, _ := b.schedule.Window(at)
		return start
	}
	return json.Marshal(compact(b.jobs[correlationID].held, cycleOf, b.now))
}

// Write posts the changes, and queues their moves of the counters.
func (b *Bill) Write(ctx context.Context) error {
	if len(b.changes) == 0 {
		return nil
	}
	var (
		reads, writes pgx.Batch
		totals        map[string]*total
		lowered       map[window]*billed
	)
	db.AsSystem(&reads, func() { totals, lowered = b.addToTotals(&reads), b.loadLowered(&reads) })
	if err := b.tx.SendBatch(ctx, &reads).Close(); err != nil {
		return err
	}
	db.AsSystem(&writes, func() { books.Post(&writes, b.entries(totals, lowered), b.now) })
	if steps := stepsOf(b.changes, b.now); len(steps) > 0 {
		writes.Queue(`INSERT INTO moves (tenant, steps) VALUES ($1, $2)`, b.tenant, steps)
	}
	return b.tx.SendBatch(ctx, &writes).Close()
}
