package ratelimit

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"slices"
	"time"

	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/store"
)

const idempotencyTTL = 10 * time.Minute

// idempotency stands for a key with its domain, method and attributes.
type idempotency struct {
	secret
	key store.Key
	// shards are all that key could be in under any policy: it lies beside the first counter.
	shards []uint16
}

// memo is what a repeat needs, beside the first call's levels, to give its answer.
type memo struct {
	Time        time.Time `json:"time"`
	Plan        plan      `json:"plan"`
	Reservation string    `json:"reservation,omitempty"`
}

// idempotency takes a call's first plan: a repeat starts from that one too.
func (s *scope) idempotency(method, key string, p *plan) *idempotency {
	var text []byte
	add := func(parts ...string) {
		for _, part := range parts {
			text = append(binary.AppendUvarint(text, uint64(len(part))), part...)
		}
	}
	add(s.domain.Name, method, key)
	shards := []uint16{shardOf("")}
	for i := range p.subjects {
		for j := range p.subjects[i].Attributes {
			s.spare.key = s.appendKey(s.spare.key[:0], p.subjects[i].Attributes[j:j+1], false)
			shards = append(shards, shardOf(string(s.spare.key)))
		}
		attrs := s.Redact(s.domain, p.subjects[i].Attributes)
		slices.SortStableFunc(attrs, func(a, b policy.Attribute) int { return cmp.Compare(a.Name, b.Name) })
		for _, a := range attrs {
			// The ledger may change a tenant's org or plan between a call and its repeat.
			derived := (a.Name == attrOrg || a.Name == attrPlan) && attrs.Get(attrTenant) != ""
			if a.Value != "" && !derived {
				add(a.Name, a.Value)
			}
		}
		add("", "")
	}
	sum := sha256.Sum256(text)
	slices.Sort(shards)
	once := &idempotency{secret: secret(sum[:len(secret{})]), shards: slices.Compact(shards)}
	once.key = store.Key{Shard: p.homeShard(), Name: "i:" + once.id()}
	return once
}

// guard makes op count once, whichever limits a repeat selects, and keeps first for that repeat.
func (i *idempotency) guard(op *store.Op, first memo, ttl time.Duration) (err error) {
	op.OnceShards = i.shards
	op.Once, err = i.seal(i.key, first, ttl)
	return err
}

// replay returns what the first call left.
func (i *idempotency) replay(domain *policy.Domain, result *store.Result) (first memo, err error) {
	if err = i.open(result.Memo, &first); err == nil && len(first.Plan.Items) != len(result.Levels) {
		err = errors.New("the stored answer does not match its counters")
	}
	first.Plan.restore(domain)
	return first, err
}

// replayCheck puts a check back as the first one stood. Denials are not remembered, so it was admitted.
func (s *scope) replayCheck(p *plan, a attempt, result *store.Result) (attempt, error) {
	first, err := a.once.replay(s.domain, result)
	if err != nil {
		return a, err
	}
	first.Plan.subjects = p.subjects
	*p, a.outcome, a.now, a.reservation = first.Plan, admitted, first.Time, first.Reservation
	for i := range p.Items {
		it := &p.Items[i]
		it.level = result.Levels[i]
		if it.band = it.admittedBand(); it.band == len(it.Terms.Bands) {
			it.reason = OverLimit
		}
	}
	return a, nil
}
