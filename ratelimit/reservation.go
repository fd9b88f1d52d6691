package ratelimit

import (
	"context"
	"crypto/rand"
	"encoding/base64"
	"encoding/binary"
	"maps"
	"strings"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/store"
)

const (
	reservationTTL    = 24 * time.Hour
	reservationPrefix = "r1"
)

// reservation is the caller's handle on a record in the store. It says nothing
// itself, so an altered one finds no record.
type reservation struct {
	shard uint16
	secret
}

// reserved is that record.
type reserved struct {
	Domain   string            `json:"domain"`
	Plan     plan              `json:"plan"`
	Subjects []reservedSubject `json:"subjects"`
	settled
}

type reservedSubject struct {
	Attributes [][2]string `json:"attributes"`
	Usage      Usage       `json:"usage,omitempty"`
	Plan       Usage       `json:"plan,omitempty"`
	// At is the time of the check, in Unix seconds, whose prices apply. The first release left it out.
	At int64 `json:"at,omitempty"`

	steps []policy.Step
}

func newReservation(shard uint16) reservation {
	r := reservation{shard: shard}
	_, _ = rand.Read(r.secret[:]) // documented never to fail
	return r
}

func parseReservation(text string) (r reservation, ok bool) {
	encoded, ok := strings.CutPrefix(text, reservationPrefix)
	raw, err := base64.RawURLEncoding.DecodeString(encoded)
	if !ok || err != nil || len(raw) != 2+len(r.secret) {
		return r, false
	}
	r = reservation{binary.BigEndian.Uint16(raw), secret(raw[2:])}
	return r, r.shard < store.Shards && r.String() == text
}

func (r *reservation) String() string {
	return reservationPrefix + base64.RawURLEncoding.EncodeToString(append(binary.BigEndian.AppendUint16(nil, r.shard), r.secret[:]...))
}

func (r *reservation) key() store.Key { return store.Key{Shard: r.shard, Name: "v:" + r.id()} }

// holder names the reservation as the owner of slots.
func (r *reservation) holder() string { return r.id() }

func (r *reservation) record(domain *policy.Domain, p *plan) (*store.Record, error) {
	saved := reserved{Domain: domain.Name, Plan: *p, Subjects: make([]reservedSubject, len(p.subjects))}
	for i := range p.subjects {
		s := &p.subjects[i]
		saved.Subjects[i] = reservedSubject{Usage: s.Usage, Plan: s.Plan, At: s.At.Unix()}
		for _, a := range s.Attributes {
			if !isSecret(a.Name) {
				saved.Subjects[i].Attributes = append(saved.Subjects[i].Attributes, [2]string{a.Name, a.Value})
			}
		}
	}
	return r.seal(r.key(), saved, reservationTTL)
}

// settle corrects a reservation's estimate to the usage reported, and frees its slots.
func (e *Engine) settle(ctx context.Context, r *Report, usage Usage) (*Receipt, error) {
	if r.Refund {
		return nil, invalidf("a reservation is settled with what was used, not with a refund")
	}
	ticket, ok := e.reservationOf(r)
	if !ok {
		return nil, ErrUnknownReservation
	}
	saved, local, err := e.findReservation(ctx, &ticket)
	if err != nil {
		return nil, err
	}
	s, err := e.open(saved.Domain)
	if err != nil {
		return nil, err
	}
	defer s.close()
	if len(saved.Subjects) == 0 {
		return s.settleAgain(ctx, &ticket, saved.settled)
	}
	saved.Plan.restore(s.domain)
	saved.learn(r, s.now)

	items, receipt := saved.Plan.Items, &Receipt{Degraded: local}
	op := s.newOp(s.now)
	op.Take = new(ticket.key())
	for i := range items {
		it := &items[i]
		move, err := correction(s.domain, it, &saved.Subjects[it.Subject], usage)
		if err != nil && !receipt.skip(r, err) && !it.limit.Shadow {
			return nil, asError(err)
		}
		it.Amount = max(it.Amount+move, 0)
		op.Charges = append(op.Charges, it.charge(s.now, move, ticket.holder()))
	}
	if r.Job != "" && r.Reservation != "" {
		if op.Put, err = saved.forJob(r.Job); err != nil {
			return nil, err
		}
	}
	var result store.Result
	if local {
		result, err = s.local.apply(ctx, op, true)
	} else if op.Leave, err = ticket.remainder(saved, s.now); err == nil {
		result, err = s.store.Apply(ctx, op)
	}
	if err != nil {
		return nil, s.reportFailed(ctx, err)
	}
	s.denials.forgetCharged(op)
	receipt.Limits = statuses(items, op, &result)
	return receipt, nil
}

// findReservation also looks among those made in this process while the store was away.
func (e *Engine) findReservation(ctx context.Context, ticket *reservation) (saved *reserved, local bool, err error) {
	sealed := e.local.get(ctx, ticket.key())
	if local = sealed != nil; !local {
		if sealed, err = e.store.Get(ctx, ticket.key()); err != nil {
			return nil, false, e.reportFailed(ctx, err)
		}
	}
	if sealed == nil {
		return nil, false, ErrUnknownReservation
	}
	saved = new(reserved)
	if err = ticket.open(sealed, saved); err == nil && len(saved.Subjects) > 0 {
		e.recent.keep(ticket.secret, sealed)
	}
	return saved, local, err
}

// correction returns how far a report moves an item from its estimate.
func correction(domain *policy.Domain, it *item, s *reservedSubject, usage Usage) (amount.Amount, error) {
	switch {
	case it.Shape == policy.Concurrency:
		return -amount.One, nil
	case it.Throttle, len(usage) == 0:
		return 0, nil
	}
	in := policy.Input{Usage: usage, Plan: s.Plan, Report: true, At: time.Unix(s.At, 0), Steps: s.steps}
	for _, a := range s.Attributes {
		in.Attributes = append(in.Attributes, policy.Attribute{Name: a[0], Value: a[1]})
	}
	if _, named, err := domain.Amount(it.Meter, &in); !named {
		if it.Amount > 0 {
			err = nil // what cannot be priced is not free: the estimate stands for it
		}
		return 0, err
	}
	// What the report leaves out keeps its estimate, but for an estimate of a
	// meter that the report derives, which would hide the real amount.
	merged := make(Usage, len(s.Usage)+len(usage))
	for meter, estimate := range s.Usage {
		if _, derived, _ := domain.Amount(meter, &in); !derived {
			merged[meter] = estimate
		}
	}
	dropEstimatedParts(merged, usage)
	maps.Copy(merged, usage)
	in.Usage = merged
	used, _, err := domain.Amount(it.Meter, &in)
	if err != nil {
		return 0, err
	}
	return used - it.Amount, nil
}
