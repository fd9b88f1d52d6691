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
}

// memo is what a repeat needs, beside the first call's levels, to give its answer.
type memo struct {
	Time        time.Time `json:"time"`
	Plan        *plan     `json:"plan"`
	Reservation string    `json:"reservation,omitempty"`
}

// idempotency returns nil if the call is not to be remembered. Call it on the
// first plan: a repeat starts from that one too.
func (c *call) idempotency(method, key string) *idempotency {
	if key == "" || c.request.DryRun {
		return nil
	}
	var text []byte
	add := func(parts ...string) {
		for _, part := range parts {
			text = append(binary.AppendUvarint(text, uint64(len(part))), part...)
		}
	}
	add(c.domain.Name, method, key)
	for i := range c.subjects {
		attrs := c.Redact(c.domain, c.subjects[i].Attributes)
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
	once := &idempotency{secret: secret(sum[:len(secret{})])}
	once.key = store.Key{Shard: c.homeShard(), Name: "i:" + once.id()}
	return once
}

func (i *idempotency) record(c *call, reservation string, keep time.Duration) (record *store.Record, err error) {
	if i == nil {
		return record, nil
	}
	return i.seal(i.key, memo{c.now, &c.plan, reservation}, max(keep, idempotencyTTL))
}

// replay puts the call back as the first one stood, and returns its reservation.
func (c *call) replay(once *idempotency, result *store.Result) (reservation string, err error) {
	var first memo
	if err := once.open(result.Memo, &first); err != nil {
		return "", err
	}
	if first.Plan == nil || len(first.Plan.Items) != len(result.Levels) {
		return "", errors.New("the stored answer does not match its counters")
	}
	c.now = first.Time
	c.restore(first.Plan)
	return first.Reservation, nil
}

// replayCheck gives the first answer again. Denials are not remembered, so it was admitted.
func (c *call) replayCheck(d *Decision, once *idempotency, result *store.Result) (err error) {
	if d.Reservation, err = c.replay(once, result); err != nil {
		return err
	}
	for i := range c.Items {
		it := &c.Items[i]
		it.level = result.Levels[i]
		if it.band = it.admittedBand(); it.band == len(it.Terms.Bands) {
			it.reason, it.waived = OverLimit, !it.Shadow
		}
	}
	c.admit(d)
	return nil
}
