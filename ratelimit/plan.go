package ratelimit

import (
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/store"
)

// plan is what one attempt asks of the store. With the store's levels it is
// enough to give the decision, so it is also what a reservation and an
// idempotency key save: its JSON is a stored format.
type plan struct {
	selection
	// Model is the fallback in use, and ModelBy the limit that chose it.
	Model   string `json:"model,omitempty"`
	ModelBy string `json:"model_by,omitempty"`
	// ThrottledBy is the limit whose throttle applies, and MaxConcurrency the tightest bound of any.
	ThrottledBy    string `json:"throttled_by,omitempty"`
	MaxConcurrency int64  `json:"max_concurrency,omitempty"`

	// withoutFallback is the wait until the request could pass as a model that it has left, or 0.
	withoutFallback time.Duration
}

// selection is the counters that some subjects reach.
type selection struct {
	Items    []item `json:"items"`
	subjects []subject
	reaches  []reach
}

// item is one counter in a plan.
type item struct {
	Name    string       `json:"limit"`
	Meter   string       `json:"meter"`
	Shape   policy.Shape `json:"shape"`
	Subject int          `json:"subject,omitempty"`
	Shard   uint16       `json:"shard"`
	Counter string       `json:"counter"`
	Tally   string       `json:"tally,omitempty"`

	Terms  *policy.Terms `json:"terms"`
	Amount amount.Amount `json:"amount"`
	// Judged is the amount that picks the band. It is below Amount only under Request.Least.
	Judged amount.Amount `json:"judged"`
	// Engaged is the band that an earlier attempt found the request to be in.
	Engaged int `json:"engaged"`

	// Start and End bound a quota's window. For a rolling one, End is when Amount leaves.
	Start time.Time `json:"start,omitzero"`
	End   time.Time `json:"end,omitzero"`
	// Per is a bucket's period or a slot's lease.
	Per time.Duration `json:"per,omitempty"`

	Shadow bool `json:"shadow,omitempty"`
	Custom bool `json:"custom,omitempty"`
	Own    bool `json:"own,omitempty"`
	// Free marks an amount of 0 that passes whatever the level: see [policy.Domain.Free].
	Free bool `json:"free,omitempty"`
	// Throttle marks a counter that a throttle band of the limit added.
	Throttle bool `json:"throttle,omitempty"`

	sender     *subject // nil in a plan that was saved
	limit      *policy.Limit
	key        policy.Attributes
	regardless bool
	advisory   bool // counts and cannot deny, as in shadow
	done       bool // charged by an earlier attempt, whose finding stands
	finding
}

func (it *item) storeKey() store.Key { return store.Key{Shard: it.Shard, Name: it.Counter} }

// reach says that a descriptor reached an item. upTo is the item's amount with
// this descriptor counted and later ones not.
type reach struct {
	descriptor, item int
	upTo             amount.Amount
}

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

func (it *item) denies() bool { return it.reason != "" && !it.advisory }
