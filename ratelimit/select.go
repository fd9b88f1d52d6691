package ratelimit

import (
	"errors"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/policy"
)

// hit is a limit that applies to a subject.
type hit struct {
	policy.Match
	subject         int
	own, regardless bool
}

// pricing is how one kind of call turns hits into items.
type pricing struct {
	at       time.Time     // picks the windows
	slot     amount.Amount // spent under a concurrency limit
	noSlots  bool          // leaves concurrency limits out
	unpriced bool          // spends nothing under the others
	least    Usage         // if set, picks the bands in place of the subjects' usage
	// forgives, if set, reports whether the call goes on without a limit that cannot be keyed or priced.
	forgives func(error) bool
}

func (w *leeway) pricing() pricing {
	return pricing{at: w.now, slot: amount.One, noSlots: w.noSlots, least: w.least}
}

// selectItems finds the counters that the subjects reach, and prices them.
// With an error it returns those that it had found.
func (s *scope) selectItems(subjects []subject, how pricing) (selection, error) {
	for i := range subjects {
		subjects[i].At = how.at
	}
	hits := s.format.match(s, subjects)
	sel := selection{s.spare.items[:0], subjects, s.spare.reaches[:0]}
	defer s.spare.keep(&sel)
	for i := range hits {
		err := s.addItem(&sel, &hits[i], &how)
		_, passing := errors.AsType[*refusal](err) // a report is then sent again, not counted in part
		forgiven := err == nil || (!passing && how.forgives != nil && how.forgives(err))
		if !forgiven && !hits[i].Limit.Shadow {
			return sel, err
		}
	}
	return sel, nil
}

func (native) match(s *scope, subjects []subject) []hit {
	hits := s.spare.hits[:0]
	for i := range subjects {
		sub := &subjects[i]
		s.spare.matches = s.domain.Select(s.spare.matches[:0], &sub.Input)
		for _, m := range s.spare.matches {
			hits = append(hits, hit{Match: m, subject: i})
		}
		if sub.override != nil {
			if m, ok := sub.override.Match(&sub.Input); ok {
				hits = append(hits, hit{Match: m, subject: i})
			}
		}
		for _, l := range sub.ownLimits(s.domain) {
			if m, ok := l.Match(&sub.Input); ok {
				hits = append(hits, hit{Match: m, subject: i, own: true})
			}
		}
	}
	s.spare.hits = hits
	return hits
}

func (s *scope) addItem(sel *selection, h *hit, how *pricing) (err error) {
	sub, l := &sel.subjects[h.subject], h.Limit
	if l.Shape == policy.Concurrency && how.noSlots {
		s.logSlots.Do(func() {
			s.log.Warn("a concurrency limit is skipped, because the caller promised no report", "domain", s.domain.Name, "limit", l.Name)
		})
		return nil
	}
	spend, known := how.slot, how.slot > 0 // known is false if the call says nothing of the limit
	var free bool
	if l.Shape != policy.Concurrency && !how.unpriced {
		if spend, known, free, err = s.price(l, sub); err != nil {
			return err
		}
	}
	it := item{Subject: h.subject, Amount: spend, Judged: spend, Own: h.own, sender: sub, limit: l, key: h.Key, regardless: h.regardless}
	if it.Free = free; how.least != nil && l.Shape != policy.Concurrency {
		it.Judged = priceLeast(s.domain, l.Meter, sub.Input, how.least, spend)
	}
	if err = h.Err; err == nil {
		s.spare.key = s.appendKey(s.spare.key[:0], h.Key, h.own)
		err = s.locate(&it, s.spare.key, how.at)
	}
	if err == nil {
		at := s.place(sel, &it)
		sel.reaches = append(sel.reaches, reach{sub.descriptor, at, sel.Items[at].Amount})
	} else if known { // a report that does not touch the limit need not be able to key it
		return err
	}
	return nil
}

// priceLeast prices an input by what is certain of it.
func priceLeast(d *policy.Domain, meter string, in policy.Input, least Usage, atMost amount.Amount) amount.Amount {
	in.Usage = least
	if spend, _, err := d.Amount(meter, &in); err == nil {
		return min(spend, atMost)
	}
	return atMost
}

// place appends an item, or folds it into an earlier one for the same counter, and returns its index.
func (s *scope) place(sel *selection, added *item) int {
	for i := 0; i < len(sel.Items) && len(sel.subjects) > 1; i++ {
		if it := &sel.Items[i]; it.Shard == added.Shard && it.Counter == added.Counter {
			if added.Terms.Size < it.Terms.Size && added.limit != it.limit { // of two overrides, the tighter holds
				it.limit, it.Terms = added.limit, added.Terms
			}
			s.format.merge(it, *added)
			return i
		}
	}
	sel.Items = append(sel.Items, *added)
	return len(sel.Items) - 1
}

// merge keeps the larger amount: the descriptors are of one request.
func (native) merge(it *item, added item) {
	if added.limit != it.limit {
		added.limit, added.Terms = it.limit, it.Terms
	}
	if added.Amount > it.Amount {
		*it = added
	}
}
