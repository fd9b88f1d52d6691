package ratelimit

import (
	"cmp"
	"crypto/sha256"
	"maps"
	"slices"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	prices "github.com/quotaweir/quotaweir/internal/pricing"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/store"
)

// servedAttributes are known only once the work is done, so a settlement may give them.
var servedAttributes = []string{prices.AttrServed, prices.AttrTier, prices.AttrSpeed, prices.AttrSent}

// learn puts what a report says of how the work was served before what the check said.
func (saved *reserved) learn(r *Report, now time.Time) {
	told := slices.Clip(r.Attributes)
	for i := range r.Descriptors {
		told = append(told, r.Descriptors[i].Attributes...)
	}
	for i := range saved.Subjects {
		s := &saved.Subjects[i]
		s.steps, s.At = r.Steps, cmp.Or(s.At, now.Unix())
		for _, name := range servedAttributes {
			if value := told.Get(name); value != "" {
				s.Attributes = slices.Insert(s.Attributes, 0, [2]string{name, value})
			}
		}
	}
}

// dropEstimatedParts removes what belongs to an estimated input, once the real one is known.
func dropEstimatedParts(estimate, reported Usage) {
	if _, named := reported[prices.Input]; named {
		maps.DeleteFunc(estimate, func(meter string, _ amount.Amount) bool {
			return prices.PartOfInput(meter) || meter == prices.ProviderCost
		})
	}
}

// jobReservation is the same on every replica, so any can find it by the job's name.
func jobReservation(domain, job string) reservation {
	sum := sha256.Sum256([]byte("job\x00" + domain + "\x00" + job))
	r := reservation{secret: secret(sum[:len(secret{})])}
	r.shard = store.ShardOf(r.id())
	return r
}

// reservationOf returns the reservation that a report settles.
func (e *Engine) reservationOf(r *Report) (ticket reservation, ok bool) {
	if r.Reservation != "" {
		return parseReservation(r.Reservation)
	}
	if d := e.Policy().Domain(r.Domain); d != nil {
		return jobReservation(d.Name, r.Job), true
	}
	return ticket, false
}

// forJob returns the record that keeps a settled reservation's amounts open under a job's name. Its slots are free by then.
func (saved *reserved) forJob(job string) (*store.Record, error) {
	open, ticket := *saved, jobReservation(saved.Domain, job)
	open.Plan.Items = slices.DeleteFunc(slices.Clone(saved.Plan.Items), func(it item) bool {
		return it.Shape == policy.Concurrency || it.Throttle
	})
	return ticket.seal(ticket.key(), open, reservationTTL)
}

// price returns what a hit spends, and whether it is free: it then passes whatever the limit's level.
func (s *scope) price(l *policy.Limit, sub *subject) (spend amount.Amount, known, free bool, err error) {
	spend, known, err = s.domain.Amount(l.Meter, &sub.Input)
	switch {
	case spend == 0 && !sub.Report && s.domain.Free(l.Meter, &sub.Input):
		return 0, sub.Attributes.Get(prices.AttrFree) != prices.Yes, true, nil // a call for no work need not be keyed
	case err != nil && s.domain.AwaitsCatalog() && !s.domain.Shadow:
		err = &refusal{StoreUnavailable, err.Error()} // the caller did no wrong, and should try again
	}
	return spend, known, false, err
}
