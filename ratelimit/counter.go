package ratelimit

import (
	"crypto/sha256"
	"encoding/hex"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/internal/keyname"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/store"
)

// A counter's name is a stored format. Its parts, each ended by a colon:
//
//	kind domain limit meter period [window start] (attribute value)...
//
// The limit's size is not among them, so editing a number keeps the usage.
var nameKinds = [...]string{policy.Quota: "q", policy.Rolling: "r", policy.Rate: "b", policy.Concurrency: "s"}

const (
	throttleMeter = "#throttle" // no escaped meter holds a '#'
	longestPlain  = 128
	hashLen       = 16
	hashedPrefix  = "hashed:"

	rollingSlices = 30
)

// locate fills in which counter an item is at a time, and its limit's terms. key is from appendKey.
func (s *scope) locate(it *item, key []byte, at time.Time) (err error) {
	l := it.limit
	it.Name, it.Meter, it.Shape, it.Shadow = l.Name, l.Meter, l.Shape, l.Shadow || s.domain.Shadow
	it.Engaged, it.advisory = policy.Within, it.Shadow

	name := s.appendPrefix(s.spare.name[:0], it)
	switch l.Shape {
	case policy.Quota:
		it.Start, it.End = it.window(at)
		name = appendWindow(name, it.Start)
	case policy.Rolling:
		it.Start, it.End = at.Add(-l.Period.Length()), leaves(at, l.Period.Length())
	case policy.Rate:
		it.Per = l.Period.Length()
	case policy.Concurrency:
		it.Per = l.Lease
	}
	s.spare.name = append(name, key...) //nolint:gocritic // name lies in that memory
	it.Counter = string(s.spare.name)
	it.Shard = shardOf(it.Counter[len(name):])

	var custom *amount.Amount
	if s.sizes.some.Load() && !it.Own {
		s.spare.name = append(appendSizePrefix(s.spare.name[:0], s.domain.Name, l.Name), key...)
		custom = s.sizes.get(s.spare.name)
		it.Custom = custom != nil
	}
	if it.Terms, err = l.Terms(&it.sender.Input, custom); err != nil {
		return err
	}
	if l.Shape == policy.Rate {
		it.Terms = boundDelay(it.Terms, it.Per)
	}
	if l.Record {
		it.Tally = s.usageTally(it, at)
	}
	return nil
}

// window returns the window of a quota that holds at.
func (it *item) window(at time.Time) (start, end time.Time) {
	period, tenant := it.limit.Period, it.sender.tenant
	switch {
	case tenant == nil:
	case period.String() == "cycle":
		return tenant.Schedule.Window(at)
	case it.Own && tenant.Schedule.Changed():
		return tenant.Schedule.Calendar(period, at)
	}
	return period.Window(at, policy.Cycle{})
}

// leaves returns when usage at a time leaves a rolling window: never early,
// and at most a thirtieth of the window late.
func leaves(at time.Time, window time.Duration) time.Time {
	slice := max(window.Milliseconds()/rollingSlices, 1)
	return time.UnixMilli((at.UnixMilli()/slice + 1) * slice).Add(window)
}

// boundDelay ends a bucket's delay band at the total that drains within its longest wait.
func boundDelay(t *policy.Terms, per time.Duration) *policy.Terms {
	if len(t.Bands) != 1 || t.Bands[0].Action != policy.Delay {
		return t
	}
	bounded, band := *t, t.Bands[0]
	band.Until = min(band.Until, drainsWithin(t, per, band.Delay))
	bounded.Bands = []policy.Band{band}
	return &bounded
}

// drainsWithin returns the highest total from which a bucket is back at its size after wait.
func drainsWithin(t *policy.Terms, per, wait time.Duration) amount.Amount {
	return t.Size.Add(t.Rate.Scale(max(wait, 0).Microseconds(), per.Microseconds()))
}

// counterDomain is empty for a tenant's own limit, which counts across domains.
func (s *scope) counterDomain(it *item) string {
	if it.Own {
		return ""
	}
	return s.domain.Name
}

func (s *scope) appendPrefix(b []byte, it *item) []byte {
	b = append(append(b, nameKinds[it.Shape]...), keyname.Separator)
	b = keyname.Append(keyname.Append(b, s.counterDomain(it)), it.Name)
	if !it.Throttle {
		return keyname.Append(keyname.Append(b, it.Meter), it.limit.Period.String())
	}
	b = append(append(b, throttleMeter...), keyname.Separator)
	if it.Shape == policy.Rate {
		b = strconv.AppendInt(b, it.Per.Microseconds(), 10)
	}
	return append(b, keyname.Separator)
}

func appendWindow(b []byte, start time.Time) []byte {
	b = strconv.AppendInt(b, start.Unix(), 10)
	if nanos := start.Nanosecond(); nanos != 0 {
		b = strconv.AppendInt(append(b, '+'), int64(nanos), 10)
	}
	return append(b, keyname.Separator)
}

// appendKey appends attribute names and values. The key of a tenant's own limit is the same in every domain, so never private.
func (s *scope) appendKey(b []byte, key policy.Attributes, own bool) []byte {
	for _, a := range key {
		b = appendPart(b, a.Name)
		if sum, hidden := s.hide(a, !own && slices.Contains(s.domain.Private, a.Name)); hidden {
			b = appendHash(b, sum)
		} else {
			b = appendPart(b, a.Value)
		}
	}
	return b
}

func appendPart(b []byte, text string) []byte {
	if len(text) > longestPlain {
		return appendHash(b, sha256.Sum256([]byte(text)))
	}
	return keyname.Append(b, text)
}

func appendHash(b []byte, sum [sha256.Size]byte) []byte {
	return append(hex.AppendEncode(append(b, '#'), sum[:hashLen]), keyname.Separator)
}

// parseKey undoes appendKey, as far as hashes allow.
func parseKey(parts []string) policy.Attributes {
	text := func(part string) string {
		if sum, hashed := strings.CutPrefix(part, "#"); hashed {
			return hashedPrefix + sum
		}
		return keyname.Unescape(part)
	}
	key := make(policy.Attributes, 0, len(parts)/2)
	for ; len(parts) >= 2; parts = parts[2:] {
		key = append(key, policy.Attribute{Name: text(parts[0]), Value: text(parts[1])})
	}
	return key
}

// shardOf picks the shard by the first value of an appended key, so that the
// counters of one caller are atomic together on Redis Cluster.
func shardOf(key string) uint16 {
	key = key[strings.IndexByte(key, keyname.Separator)+1:]
	return store.ShardOf(key[:max(strings.IndexByte(key, keyname.Separator), 0)])
}

func isSecret(attribute string) bool { return attribute == attrToken || attribute == attrAccessKey }

func isHashed(value string) bool {
	sum, ok := strings.CutPrefix(value, hashedPrefix)
	return ok && len(sum) == 2*hashLen && strings.Trim(sum, "0123456789abcdef") == ""
}

// hide returns the hash that stands for a private value or a secret.
func (e *Engine) hide(a policy.Attribute, private bool) (sum [sha256.Size]byte, hidden bool) {
	switch {
	case a.Value == "":
	case private:
		var buf [128]byte
		return sha256.Sum256(append(append(buf[:0], e.salt[:]...), a.Value...)), true
	case isSecret(a.Name):
		return sha256.Sum256([]byte(a.Value)), true
	}
	return sum, false
}

// Redact returns attrs fit for a log or a trace: a private value, a token and
// an access key each become the hash that stands for it in the store.
func (e *Engine) Redact(domain *policy.Domain, attrs policy.Attributes) policy.Attributes {
	out := slices.Clone(attrs)
	for i, a := range out {
		out[i].Value = e.redact(domain, a)
	}
	return out
}

func (e *Engine) redact(domain *policy.Domain, a policy.Attribute) string {
	if sum, hidden := e.hide(a, slices.Contains(domain.Private, a.Name)); hidden {
		return hashedPrefix + hex.EncodeToString(sum[:hashLen])
	}
	return a.Value
}
