package ratelimit

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/store"
)

// attempt is what came of trying a plan.
type attempt struct {
	outcome outcome
	// now is the time that the levels are of: for a repeat, the first call's.
	now time.Time
	// unconfirmed is the reservation that may have been made, though the store's reply was lost.
	reservation, unconfirmed string
	// generation is the denial memory's when the store was asked.
	generation uint64

	// These carry over to the next attempt.
	once *idempotency
	// local means that this process counts in the store's place, and uncertain that the store may have charged all the same.
	local, uncertain bool
}

type outcome uint8

const (
	untried outcome = iota
	admitted
	refused
	recalled   // refused by the denial memory
	unanswered // left to on_store_error
	shed       // turned away by our own overload
)

// try puts a plan to the store, and notes in each item what was found. A repeat
// of an idempotency key leaves the first call's plan in p.
func (s *scope) try(ctx context.Context, r *Request, p *plan, way *leeway, last attempt) (attempt, error) {
	a := attempt{now: s.now, once: last.once, local: last.local, uncertain: last.uncertain}
	if last.outcome == untried && r.IdempotencyKey != "" && !r.DryRun {
		a.once = s.idempotency("check", r.IdempotencyKey, p)
	}
	op, ticket, err := s.checkOp(r, p, way, a.once)
	if err != nil || (len(p.Items) == 0 && op.Put == nil) {
		a.outcome = admitted
		return a, err
	}
	if a.once == nil && !s.denials.idle(s.now) && s.recallDenial(r, p.Items, way, op) {
		a.outcome = recalled
		return a, nil
	}
	a.generation = s.denials.generation()
	result, err := s.apply(ctx, op, &a)
	switch {
	case errors.Is(err, store.ErrMisconfigured):
		return a, unavailable(err)
	case err != nil:
		if a.outcome = unanswered; errors.Is(err, ErrOverloaded) {
			a.outcome = shed
		}
		if errors.Is(err, store.ErrUncertain) {
			a.unconfirmed = ticket
		}
		s.storeFailed(ctx, err)
		return a, ctx.Err()
	case result.Outcome == store.Replayed:
		return s.replayCheck(p, a, &result)
	case result.Outcome == store.Applied:
		a.outcome, a.reservation = admitted, ticket
		s.denials.forgetCharged(op)
	default:
		a.outcome = refused
	}
	for i := range p.Items {
		if !p.Items[i].done {
			way.assess(&p.Items[i], &op.Charges[i], result.Levels[i])
		}
	}
	return a, nil
}

// checkOp turns a plan into an op, and returns the reservation that the op would make, if any.
func (s *scope) checkOp(r *Request, p *plan, way *leeway, once *idempotency) (op *store.Op, ticket string, err error) {
	op = s.newOp(s.now)
	op.DryRun = r.DryRun
	var holder string
	takesSlots := slices.ContainsFunc(p.Items, func(it item) bool { return it.Shape == policy.Concurrency })
	if !r.DryRun && (r.Reserve || takesSlots) {
		made := newReservation(p.homeShard())
		holder, ticket = made.holder(), made.String()
		if op.Put, err = made.record(s.domain, p); err != nil {
			return nil, "", err
		}
	}
	for i := range p.Items {
		op.Charges = append(op.Charges, way.checkCharge(&p.Items[i], holder))
	}
	if once != nil {
		err = once.guard(op, memo{s.now, *p, ticket}, idempotencyTTL)
	}
	return op, ticket, err
}

func (s *scope) newOp(now time.Time) *store.Op {
	s.spare.op = store.Op{Now: now, Charges: s.spare.op.Charges[:0]}
	return &s.spare.op
}

// apply runs op on the store or, under on_store_error: local, in this process.
func (s *scope) apply(ctx context.Context, op *store.Op, a *attempt) (store.Result, error) {
	if !a.local {
		result, err := s.store.Apply(ctx, op)
		if err == nil || !s.goesLocal(ctx, err) {
			return result, err
		}
		a.local, a.uncertain = true, errors.Is(err, store.ErrUncertain)
	}
	// What the store may have charged already is not sent to it again.
	return s.local.apply(ctx, op, !a.uncertain)
}

var storeKinds = [...]store.Kind{
	policy.Quota: store.Window, policy.Rolling: store.Rolling, policy.Rate: store.Bucket, policy.Concurrency: store.Slots,
}

const (
	// A window outlives its end, for replicas whose clocks lag.
	leastGrace, mostGrace = 5 * time.Second, time.Minute
	// A recorded window outlives late reports, which need its level to tell valid from over.
	recordedGrace = 35 * 24 * time.Hour
	// Windows under an hour are too many for that. They wait only for reservations to settle.
	shortRecordedGrace = time.Hour
)

// expires returns when a quota's counter, or a rolling amount, may be forgotten.
func (it *item) expires(recorded bool) time.Time {
	switch {
	case it.Shape != policy.Quota:
		return it.End
	case recorded && it.End.Sub(it.Start) < time.Hour:
		return it.End.Add(shortRecordedGrace)
	case recorded:
		return it.End.Add(recordedGrace)
	}
	return it.End.Add(min(max(it.End.Sub(it.Start), leastGrace), mostGrace))
}

// charge describes an item's move to the store, with no ceiling.
func (it *item) charge(now time.Time, move amount.Amount, holder string) store.Charge {
	ch := store.Charge{
		Key: it.storeKey(), Kind: storeKinds[it.Shape], Amount: move, Ceiling: amount.Unlimited,
		Tally: it.Tally, Within: it.Terms.Size,
	}
	switch it.Shape {
	case policy.Quota:
		if ch.TTL = it.expires(it.Tally != "").Sub(now); ch.TTL < time.Second {
			ch.TTL = time.Second
			if it.Tally == "" {
				ch.Amount = 0 // nothing will read this window again
			}
		}
	case policy.Rolling:
		ch.Leaves = it.End
	case policy.Rate:
		ch.Rate, ch.Per = it.Terms.Rate, it.Per
	case policy.Concurrency:
		ch.TTL, ch.Holder = it.Per, holder
	}
	return ch
}

// checkCharge is an item's charge under the highest ceiling that needs no other plan.
func (w *leeway) checkCharge(it *item, holder string) store.Charge {
	ch := it.charge(w.now, it.Amount, holder)
	if it.regardless {
		ch.Mode = store.Regardless
	}
	switch {
	case it.done, it.Free:
		ch.Amount = 0
		return ch
	case it.advisory && (it.Shape == policy.Quota || it.Shape == policy.Rolling):
		return ch
	case it.advisory:
		// Charging what would have been denied would keep a bucket in debt long after the real one had refilled.
		ch.Mode, ch.Ceiling = store.Optional, it.Terms.Until(len(it.Terms.Bands)-1)
		return ch
	}
	if ch.Ceiling = w.ceiling(it); ch.Ceiling != amount.Unlimited && it.Judged < it.Amount {
		ch.Ceiling = ch.Ceiling.Add(it.Amount - max(it.Judged, amount.Smallest))
	}
	return ch
}

// ceiling returns the end of the engaged band, or else of the bands that the request can pass as it is.
func (w *leeway) ceiling(it *item) amount.Amount {
	band := it.Engaged
	if band == policy.Within {
		for band+1 < len(it.Terms.Bands) && w.passesAsItIs(it, &it.Terms.Bands[band+1]) {
			band++
		}
	}
	return w.servedUntil(it, band)
}

func (w *leeway) passesAsItIs(it *item, b *policy.Band) bool {
	switch b.Action {
	case policy.Delay:
		return w.holder == nil && !w.awaitsRewriter() && (it.Shape == policy.Rate || b.Delay <= w.maxWait)
	case policy.Throttle:
		return false
	default:
		return !it.changesModel(b)
	}
}

func (it *item) changesModel(b *policy.Band) bool {
	return b.Model != "" && b.Model != it.sender.Attributes.Get(attrModel)
}

// servedUntil returns the highest total of a band that this caller can be
// served in. A bucket's wait grows with the total, so the caller's patience cuts its band short.
func (w *leeway) servedUntil(it *item, band int) amount.Amount {
	until := it.Terms.Until(band)
	if it.Shape == policy.Rate && band != policy.Within && it.Terms.Bands[band].Action == policy.Delay {
		return min(until, drainsWithin(it.Terms, it.Per, w.maxWait))
	}
	return until
}

// assess finds an item's band from the level that its charge met.
func (w *leeway) assess(it *item, ch *store.Charge, level store.Level) {
	if it.finding = (finding{level: level}); !it.advisory && ch.Fits(level.Used) {
		it.band = it.admittedBand()
	} else {
		w.findBand(it)
	}
}

// admittedBand is the band of a request that fitted. It is never before the
// engaged band, even if the level has fallen since that was found.
func (it *item) admittedBand() int {
	if it.Free {
		return it.Engaged
	}
	return max(it.Terms.Band(it.level.Used, func(int) amount.Amount { return it.Judged }), it.Engaged)
}
