package ratelimit

import (
	"slices"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/store"
)

// findBand judges an item that did not fit, or that only looks on.
func (w *leeway) findBand(it *item) {
	it.band = it.Terms.Band(it.level.Used, func(band int) amount.Amount { return w.spendIn(it, band) })
	switch {
	case it.band == policy.Within:
	case it.band == len(it.Terms.Bands), w.returnsToModel(it, it.band):
		w.markDenied(it, OverLimit)
	case it.Terms.Bands[it.band].Action == policy.Delay && it.delay() > w.maxWait:
		w.markDenied(it, DelayTooLong)
	default:
		it.needsPlan = !it.advisory
	}
}

func (w *leeway) returnsToModel(it *item, band int) bool {
	b := &it.Terms.Bands[band]
	return it.changesModel(b) && slices.Contains(w.left, b.Model)
}

// spendIn returns the amount that a band judges: at its model's price, if it names another.
func (w *leeway) spendIn(it *item, band int) amount.Amount {
	if band == policy.Within || it.Shape == policy.Concurrency || !it.changesModel(&it.Terms.Bands[band]) {
		return it.Judged
	}
	in := it.sender.Input
	in.Attributes = in.Attributes.With(attrModel, it.Terms.Bands[band].Model)
	spend, _, err := w.domain.Amount(it.Meter, &in)
	if err != nil {
		return it.Judged // planning for that model will report the error
	}
	if w.least != nil {
		return priceLeast(w.domain, it.Meter, in, w.least, spend)
	}
	return spend
}

// markDenied records a denial, and how long it will last.
func (w *leeway) markDenied(it *item, reason Reason) {
	everFits, target := false, amount.Amount(-1) // target: the highest level at which the request would pass
	for band := policy.Within; band < len(it.Terms.Bands); band++ {
		need := max(w.spendIn(it, band), amount.Smallest)
		everFits = everFits || need <= it.Terms.Until(band)
		if band == policy.Within || w.couldServe(it, band) {
			target = max(target, w.servedUntil(it, band)-need)
		}
	}
	it.needsPlan, it.reason, it.wait = false, reason, store.Never
	switch {
	case !everFits && it.Judged > 0:
		it.reason = TooLarge
	case target < 0:
	case it.Shape == policy.Quota:
		it.wait = it.End.Sub(w.now)
	case it.Shape == policy.Rate:
		it.wait = it.level.Drained(target, it.Terms.Rate, it.Per)
	default:
		it.wait = it.level.Left(target)
	}
}

// couldServe reports whether a band is a way for this request to pass once the level has fallen.
func (w *leeway) couldServe(it *item, band int) bool {
	b := &it.Terms.Bands[band]
	if b.Action == policy.Delay && it.Shape == policy.Rate {
		return true
	}
	return band < it.band && !w.returnsToModel(it, band) && (b.Action != policy.Delay || b.Delay <= w.maxWait)
}
