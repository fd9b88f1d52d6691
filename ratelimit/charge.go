package ratelimit

import (
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/store"
)

var storeKinds = [...]store.Kind{
	policy.Quota: store.Window, policy.Rolling: store.Rolling, policy.Rate: store.Bucket, policy.Concurrency: store.Slots,
}

const (
	// A window outlives its end, for replicas whose clocks lag.
	leastGrace, mostGrace = 5 * time.Second, time.Minute
	// A recorded window outlives the latest usage event, which needs its level to tell valid from over.
	recordedGrace = 35 * 24 * time.Hour
)

// expires returns when a quota's counter, or a rolling amount, may be forgotten.
func (it *item) expires(recorded bool) time.Time {
	switch {
	case it.Shape != policy.Quota:
		return it.End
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
func (c *call) checkCharge(it *item, holder string) store.Charge {
	ch := it.charge(c.now, it.Amount, holder)
	if it.regardless {
		ch.Mode = store.Regardless
	}
	switch {
	case it.done:
		ch.Amount = 0
		return ch
	case it.waived, it.Shadow && (it.Shape == policy.Quota || it.Shape == policy.Rolling):
		return ch
	case it.Shadow:
		// Charging what would have been denied would keep a bucket in debt long after the real one had refilled.
		ch.Mode, ch.Ceiling = store.Optional, it.Terms.Until(len(it.Terms.Bands)-1)
		return ch
	}
	if ch.Ceiling = c.ceiling(it); ch.Ceiling != amount.Unlimited && it.Judged < it.Amount {
		ch.Ceiling = ch.Ceiling.Add(it.Amount - max(it.Judged, amount.Smallest))
	}
	return ch
}

// ceiling returns the end of the engaged band, or else of the bands that the request can pass as it is.
func (c *call) ceiling(it *item) amount.Amount {
	band := it.Engaged
	if band == policy.Within {
		for band+1 < len(it.Terms.Bands) && c.passesAsItIs(it, &it.Terms.Bands[band+1]) {
			band++
		}
	}
	return c.servedUntil(it, band)
}

func (c *call) passesAsItIs(it *item, b *policy.Band) bool {
	switch b.Action {
	case policy.Delay:
		return (c.request.Holder == nil || c.held) && (it.Shape == policy.Rate || b.Delay <= c.maxWait)
	case policy.Throttle:
		return false
	default:
		return !c.changesModel(it, b)
	}
}

// servedUntil returns the highest total of a band that this caller can be
// served in. A bucket's wait grows with the total, so the caller's patience cuts its band short.
func (c *call) servedUntil(it *item, band int) amount.Amount {
	until := it.Terms.Until(band)
	if it.Shape == policy.Rate && band != policy.Within && it.Terms.Bands[band].Action == policy.Delay {
		return min(until, drainsWithin(it.Terms, it.Per, c.maxWait))
	}
	return until
}
