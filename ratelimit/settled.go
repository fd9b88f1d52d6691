package ratelimit

import (
	"context"
	"sync"
	"time"

	"github.com/quotaweir/quotaweir/internal/keyname"
	"github.com/quotaweir/quotaweir/policy"
)

// settled is what stays of a reservation's record for a repeat of its report. With the domain
// and an empty plan it is a reservation of nothing, which the first release settles without harm.
type settled struct {
	// At is a time in the reservation's windows, in Unix seconds, and For its attributes.
	At  int64  `json:"t,omitempty"`
	For string `json:"a,omitempty"`
}

// mostSettled is the longest sealed record that takes under 300 bytes in Redis, with its key.
const mostSettled = 118

// remainder returns the record that a settled reservation leaves.
func (r *reservation) remainder(saved *reserved, now time.Time) ([]byte, error) {
	left := struct {
		Domain string   `json:"domain"`
		Plan   struct{} `json:"plan"`
		settled
	}{Domain: saved.Domain}
	var attrs []byte
	for _, a := range saved.Subjects[0].Attributes {
		attrs = keyname.Append(keyname.Append(attrs, a[0]), a[1])
	}
	for _, it := range saved.Plan.Items {
		if it.Shape == policy.Quota && it.End.Before(now) {
			now = it.End.Add(-time.Millisecond)
		}
	}
	left.settled = settled{At: now.Unix(), For: string(attrs)}
	record, err := r.seal(r.key(), left, 0)
	if err == nil && (len(record.Value) > mostSettled || len(saved.Subjects) > 1) {
		left.settled = settled{}
		record, err = r.seal(r.key(), left, 0)
	}
	if err != nil {
		return nil, err
	}
	return record.Value, nil
}

// settleAgain answers the repeat of a settlement.
func (s *scope) settleAgain(ctx context.Context, ticket *reservation, left settled) (*Receipt, error) {
	items, err := s.settledItems(ticket, left)
	if err != nil {
		return nil, err
	}
	limits, err := s.read(ctx, items)
	if err != nil {
		return nil, err
	}
	return &Receipt{Limits: limits}, nil
}

// settledItems returns a settled reservation's counters, unless another replica settled it and its attributes were too long to keep.
func (s *scope) settledItems(ticket *reservation, left settled) ([]item, error) {
	if sealed := s.recent.get(ticket.secret); sealed != nil {
		var whole reserved
		err := ticket.open(sealed, &whole)
		whole.Plan.restore(s.domain)
		for i := range whole.Plan.Items {
			whole.Plan.Items[i].Amount = 0
		}
		return whole.Plan.Items, err
	}
	if left.At == 0 {
		return nil, nil
	}
	var attrs policy.Attributes
	for parts := keyname.Split(left.For); len(parts) >= 2; parts = parts[2:] {
		attrs = append(attrs, policy.Attribute{Name: keyname.Unescape(parts[0]), Value: keyname.Unescape(parts[1])})
	}
	sel, _ := s.selectItems([]subject{*s.subjectOf(attrs)}, pricing{at: time.Unix(left.At, 0), unpriced: true}) // cannot fail unpriced
	return sel.Items, nil
}

// mostRecent bounds each half of a [recentRecords], in bytes.
const mostRecent = 2 << 20

// recentRecords has the whole records that this process settled last. The store
// has no room for them, and a repeat mostly comes soon and to the same replica.
type recentRecords struct {
	mu           sync.Mutex
	newer, older map[secret][]byte
	size         int // of newer
}

func (r *recentRecords) keep(ticket secret, sealed []byte) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.size += len(sealed); r.newer == nil || r.size > mostRecent {
		r.newer, r.older, r.size = map[secret][]byte{}, r.newer, len(sealed)
	}
	r.newer[ticket] = sealed
}

func (r *recentRecords) get(ticket secret) []byte {
	r.mu.Lock()
	defer r.mu.Unlock()
	if sealed := r.newer[ticket]; sealed != nil {
		return sealed
	}
	return r.older[ticket]
}
