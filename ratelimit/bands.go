package ratelimit

import (
	"slices"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/store"
)

// finding is what an attempt learnt of an item.
type finding struct {
	level store.Level
	band  int
	// needsPlan means that the band lets the request pass, but not as it was tried.
	needsPlan bool
	// reason is set if the item denies the request, or in shadow would; wait is then the time until it could pass.
	reason Reason
	wait   time.Duration
	unseen bool // left out of a remembered denial
	shown  int  // index in Decision.Limits
}

// engagement is the band that made the request change its model. It holds for the new model too.
type engagement struct {
	counter string
	band    int
}

func (it *item) denies() bool { return it.reason != "" && !it.Shadow && !it.waived }

// assess finds each item's band from the levels that c.op met.
func (c *call) assess(levels []store.Level) {
	for i := range c.Items {
		if !c.Items[i].done {
			c.assessItem(&c.Items[i], &c.op.Charges[i], levels[i])
		}
	}
}

func (c *call) assessItem(it *item, ch *store.Charge, level store.Level) {
	it.finding = finding{level: level}
	if !it.Shadow && !it.waived && ch.Fits(level.Used) {
		it.band = it.admittedBand()
		return
	}
	it.band = it.Terms.Band(level.Used, func(band int) amount.Amount { return c.spendIn(it, band) })
	switch {
	case it.band == policy.Within:
	case it.band == len(it.Terms.Bands), c.returnsToModel(it, it.band):
		c.markDenied(it, OverLimit)
	case it.Terms.Bands[it.band].Action == policy.Delay && it.delay() > c.maxWait:
		c.markDenied(it, DelayTooLong)
	default:
		it.needsPlan = !it.Shadow
	}
}

// admittedBand is the band of a request that fitted. It is never before the
// engaged band, even if the level has fallen since that was found.
func (it *item) admittedBand() int {
	return max(it.Terms.Band(it.level.Used, func(int) amount.Amount { return it.Judged }), it.Engaged)
}

// delay returns the wait that the item's band asks for.
func (it *item) delay() time.Duration {
	if it.band == policy.Within || it.band == len(it.Terms.Bands) || it.Terms.Bands[it.band].Action != policy.Delay {
		return 0
	}
	if it.Shape != policy.Rate {
		return it.Terms.Bands[it.band].Delay
	}
	after := store.Level{Used: it.level.Used.Add(max(it.Judged, amount.Smallest)), Carry: it.level.Carry}
	return after.Drained(it.Terms.Size, it.Terms.Rate, it.Per)
}

func (c *call) changesModel(it *item, b *policy.Band) bool {
	return b.Model != "" && b.Model != c.subjects[it.Subject].Attributes.Get(attrModel)
}

func (c *call) returnsToModel(it *item, band int) bool {
	b := &it.Terms.Bands[band]
	return c.changesModel(it, b) && slices.Contains(c.left, b.Model)
}

// spendIn returns the amount that a band judges: at its model's price, if it names another.
func (c *call) spendIn(it *item, band int) amount.Amount {
	if band == policy.Within || it.Shape == policy.Concurrency || !c.changesModel(it, &it.Terms.Bands[band]) {
		return it.Judged
	}
	in := c.subjects[it.Subject].Input
	in.Attributes = in.Attributes.With(attrModel, it.Terms.Bands[band].Model)
	spend, _, err := c.domain.Amount(it.Meter, &in)
	if err != nil {
		return it.Judged // planning for that model will report the error
	}
	if c.byLeast {
		return c.least(it.Meter, in, spend)
	}
	return spend
}

// markDenied records a denial, and how long it will last.
func (c *call) markDenied(it *item, reason Reason) {
	everFits, target := false, amount.Amount(-1) // target: the highest level at which the request would pass
	for band := policy.Within; band < len(it.Terms.Bands); band++ {
		need := max(c.spendIn(it, band), amount.Smallest)
		everFits = everFits || need <= it.Terms.Until(band)
		if band == policy.Within || c.couldServe(it, band) {
			target = max(target, c.servedUntil(it, band)-need)
		}
	}
	it.needsPlan, it.reason, it.wait = false, reason, store.Never
	switch {
	case !everFits && it.Judged > 0:
		it.reason = TooLarge
	case target < 0:
	case it.Shape == policy.Quota:
		it.wait = it.End.Sub(c.now)
	case it.Shape == policy.Rate:
		it.wait = it.level.Drained(target, it.Terms.Rate, it.Per)
	default:
		it.wait = it.level.Left(target)
	}
}

// couldServe reports whether a band is a way for this request to pass once the level has fallen.
func (c *call) couldServe(it *item, band int) bool {
	b := &it.Terms.Bands[band]
	if b.Action == policy.Delay && it.Shape == policy.Rate {
		return true
	}
	return band < it.band && !c.returnsToModel(it, band) && (b.Action != policy.Delay || b.Delay <= c.maxWait)
}
