package policy

import (
	"time"

	"github.com/quotaweir/quotaweir/amount"
)

// Action is what a decision does to a request. Of several, the greatest is reported.
type Action uint8

// The actions, mildest first.
const (
	None Action = iota
	Warn
	Delay
	FallbackModel
	Throttle
	Block
)

// String returns the action as a policy spells it.
func (a Action) String() string {
	return [...]string{"none", "warn", "delay", "fallback_model", "throttle", "block"}[a]
}

// Terms are a limit's numbers for one request, with every expression worked
// out. They may be shared between requests: do not change them.
type Terms struct {
	// Size is the quota, the burst or the number of slots.
	Size amount.Amount `json:"size"`
	// Rate is a bucket's refill in each period.
	Rate amount.Amount `json:"rate,omitempty"`
	// Warn lists the warning levels, lowest first.
	Warn []amount.Amount `json:"warn,omitempty"`
	// Bands lie above Size, in order. Past the last, a request is blocked, so
	// no band has the action Block.
	Bands []Band `json:"bands,omitempty"`
}

// Band is a range of totals past a limit, and what happens in it.
type Band struct {
	Action Action `json:"action"`
	// Until is the highest total in the band, or amount.Unlimited. It is never
	// below Size or the band before. A delay on a rate leaves it Unlimited
	// unless the policy says otherwise: Delay bounds that band.
	Until amount.Amount `json:"until"`
	// Delay is the wait on a quota, or the longest wait on a rate or a throttle.
	Delay time.Duration `json:"delay,omitempty"`
	Model string        `json:"model,omitempty"`

	// A throttle passes Rate requests in each Per, and Concurrency at once,
	// each for at most Lease. A zero Per or Lease means no such bound.
	Rate        amount.Amount `json:"rate,omitempty"`
	Per         time.Duration `json:"per,omitempty"`
	Concurrency amount.Amount `json:"concurrency,omitempty"`
	Lease       time.Duration `json:"lease,omitempty"`
}

// Within is the result of [Terms.Band] for a total at or under the limit.
const Within = -1

// Band maps a counter's level to [Within], an index into Bands, or len(Bands)
// for blocked. spend gives the request's amount in the band with that index,
// which differs where the band names a model. An amount of 0 is judged as the smallest.
func (t *Terms) Band(used amount.Amount, spend func(band int) amount.Amount) int {
	for i := Within; i < len(t.Bands); i++ {
		if until := t.Until(i); until == amount.Unlimited || max(spend(i), amount.Smallest) <= until-used {
			return i
		}
	}
	return len(t.Bands)
}

// Until returns the highest total of a band, or of [Within].
func (t *Terms) Until(band int) amount.Amount {
	if band == Within {
		return t.Size
	}
	return t.Bands[band].Until
}
