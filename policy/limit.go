package policy

import (
	"slices"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/policy/internal/expr"
)

// Shape is how a limit counts.
type Shape uint8

// The shapes: a calendar window, a trailing window, a token bucket, and slots.
const (
	Quota Shape = iota + 1
	Rolling
	Rate
	Concurrency
)

// String returns "quota", "rolling", "rate" or "concurrency".
func (s Shape) String() string {
	return [...]string{"", "quota", "rolling", "rate", "concurrency"}[s]
}

// Limit is one compiled limit. Do not change it.
type Limit struct {
	// Name is unique in the domain. A tree rule's is its path, as in "plan=free,user".
	Name  string
	Shape Shape
	// Meter is "slots" for Concurrency, which is not priced.
	Meter  string
	Key    []string
	Period Period
	// Lease is how long a slot is held if the work is never reported.
	Lease time.Duration
	// Shadow is also set when the whole domain is in shadow.
	Shadow bool
	Record bool
	// AlwaysCharge counts a request that a limit denies, as if it had passed.
	AlwaysCharge bool
	// Rule is set only in a descriptor tree.
	Rule *Rule

	domain   *Domain
	match    conditions
	when     *expr.Program
	whenText string
	missing  missingMode

	size  quantity // the quota, rate or concurrency
	burst *quantity
	warn  []quantity
	bands []band
	fixed *Terms // if no number depends on the request
}

type missingMode uint8

const (
	skipMissing missingMode = iota
	shareMissing
	denyMissing
)

// band is a [Band] whose numbers have yet to be worked out.
type band struct {
	Band
	until, rate, concurrency *quantity
}

// Override returns the limit that Envoy sends with a descriptor: a quota named
// "override", in windows of per from the Unix epoch.
func Override(count amount.Amount, per time.Duration) *Limit {
	return fixedQuota("override", count, per)
}

func fixedQuota(name string, count amount.Amount, per time.Duration) *Limit {
	return &Limit{
		Name: name, Shape: Quota, Meter: meterCost, Period: fixedPeriod(per),
		size: quantity{value: count}, fixed: &Terms{Size: count},
	}
}

// Terms works out the limit's numbers for a request. custom, if not nil,
// replaces the quota, the concurrency, or the rate and a burst that was left
// out; percentages and quota in bands follow it. Its error is [*Invalid].
func (l *Limit) Terms(in *Input, custom *amount.Amount) (*Terms, error) {
	if l.fixed != nil && custom == nil {
		return l.fixed, nil
	}
	w := working{limit: l}
	t := new(Terms)
	if custom != nil {
		t.Size = *custom
	} else {
		t.Size = w.of(&l.size, in)
	}
	if l.Shape == Rate {
		t.Rate = t.Size
		if l.burst != nil {
			t.Size = w.of(l.burst, in)
		}
	}
	w.size = t.Size
	t.Warn = slices.Grow(t.Warn, len(l.warn))
	for i := range l.warn {
		t.Warn = append(t.Warn, w.of(&l.warn[i], in))
	}
	slices.Sort(t.Warn)
	t.Bands = slices.Grow(t.Bands, len(l.bands))
	for i := range l.bands {
		t.Bands = append(t.Bands, w.band(&l.bands[i], in, t.Until(i-1)))
	}
	if w.err != nil {
		return nil, w.err
	}
	return t, nil
}

// working works out a limit's quantities, and keeps the first error.
type working struct {
	limit *Limit
	size  amount.Amount
	err   error
}

func (w *working) of(q *quantity, in *Input) amount.Amount {
	if q == nil || w.err != nil {
		return 0
	}
	a, err := w.limit.domain.quantity(q, in, w.size)
	if err != nil {
		w.err = invalidf(w.limit.Name, "the %s of limit %s failed: %v", q.key, w.limit.Name, err)
	}
	return a
}

func (w *working) band(b *band, in *Input, floor amount.Amount) Band {
	out := b.Band
	if b.until != nil {
		out.Until = max(floor, w.of(b.until, in))
	}
	out.Rate, out.Concurrency = w.of(b.rate, in), w.of(b.concurrency, in)
	return out
}

// quantities returns every number of the limit.
func (l *Limit) quantities() []*quantity {
	all := []*quantity{&l.size, l.burst}
	for i := range l.warn {
		all = append(all, &l.warn[i])
	}
	for _, b := range l.bands {
		all = append(all, b.until, b.rate, b.concurrency)
	}
	return slices.DeleteFunc(all, func(q *quantity) bool { return q == nil })
}
