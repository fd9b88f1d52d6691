package ratelimit

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/internal/keyname"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/store"
)

// Counter names one key of one limit. Domain and Limit may be empty when only
// one limit is keyed by just those attributes. Key's values are normalised as
// a request's are; a hashed value from [Engine.Busiest] is taken as it is.
type Counter struct {
	Domain, Limit string
	Key           policy.Attributes
}

// BusyCounter is one key of a limit, with its usage.
type BusyCounter struct {
	// Key shows a private or very long value as a hash.
	Key policy.Attributes
	// Status has the terms that the key's attributes alone give.
	Status    Status
	FirstSeen time.Time
}

// Reset empties a counter. What the ledger has recorded stays.
func (e *Engine) Reset(ctx context.Context, counter Counter) error {
	s, it, err := e.findCounter(counter)
	if err != nil {
		return err
	}
	defer s.close()
	if err := e.store.Delete(ctx, it.storeKey()); err != nil {
		return unavailable(err)
	}
	e.denials.forgetLowered(it.Counter)
	return nil
}

// Busiest returns up to n keys of a limit, most used first. It reads every key
// of the store, in steps between which decisions go on.
func (e *Engine) Busiest(ctx context.Context, domain, limit string, n int) ([]BusyCounter, error) {
	if n < 1 {
		return nil, invalidf("the number of keys is %d: it must be at least 1", n)
	}
	s, err := e.open(domain)
	if err != nil {
		return nil, err
	}
	defer s.close()
	at := slices.IndexFunc(s.domain.Limits, func(l *policy.Limit) bool {
		return l.Name == limit || (limit == "" && len(s.domain.Limits) == 1)
	})
	if at < 0 {
		return nil, fmt.Errorf("%w %.64q in domain %q", ErrUnknownLimit, limit, s.domain.Name)
	}
	return s.busiest(ctx, s.domain.Limits[at], n)
}

func (s *scope) busiest(ctx context.Context, l *policy.Limit, n int) ([]BusyCounter, error) {
	if l.Rule != nil && l.Rule.Unlimited {
		return nil, nil
	}
	sample := s.itemFor(l, nil, false)
	like := sample.charge(s.now, 0, "")
	like.Key, like.Tally = store.Key{Name: string(s.appendPrefix(nil, sample))}, ""

	var top []BusyCounter
	least := amount.Smallest // what a key must have used to be worth a look
	trim := func() {
		slices.SortFunc(top, func(a, b BusyCounter) int {
			return cmp.Or(cmp.Compare(b.Status.Used, a.Status.Used), a.FirstSeen.Compare(b.FirstSeen),
				slices.CompareFunc(a.Key, b.Key, func(x, y policy.Attribute) int { return cmp.Compare(x.Value, y.Value) }))
		})
		if len(top) >= n {
			top, least = top[:n], top[n-1].Status.Used
		}
	}
	for found, err := range s.store.Scan(ctx, like, s.now) {
		if err != nil {
			return nil, unavailable(err)
		}
		if found.Level.Used < least {
			continue
		}
		parts := keyname.Split(strings.TrimPrefix(found.Key.Name, like.Key.Name))
		if l.Shape == policy.Quota && len(parts) > 0 {
			parts = parts[1:]
		}
		busy := BusyCounter{Key: parseKey(parts), FirstSeen: found.FirstSeen}
		it := s.itemFor(l, busy.Key, false)
		if it.Counter != found.Key.Name {
			continue // of another window
		}
		it.level = found.Level
		it.status(&busy.Status, s.now, 0)
		if top = append(top, busy); len(top)/2 > n {
			trim()
		}
	}
	trim()
	return top, nil
}

// itemFor locates a counter by its key alone. Terms that need more than the key are zero.
func (s *scope) itemFor(l *policy.Limit, key policy.Attributes, own bool) *item {
	it := &item{Own: own, sender: s.subjectOf(key), limit: l, key: key}
	if s.locate(it, s.appendNamedKey(nil, key, own), s.now) != nil {
		it.Terms = &policy.Terms{}
	}
	return it
}

// appendNamedKey is appendKey for an administrator, who may give a value's hash in its place.
func (s *scope) appendNamedKey(b []byte, key policy.Attributes, own bool) []byte {
	for i, a := range key {
		if isHashed(a.Value) {
			b = append(appendPart(b, a.Name), "#"+a.Value[len(hashedPrefix):]+string(keyname.Separator)...)
		} else {
			b = s.appendKey(b, key[i:i+1], own)
		}
	}
	return b
}

// findCounter returns the one counter that fits. The caller closes the scope.
func (e *Engine) findCounter(counter Counter) (*scope, *item, error) {
	if err := checkBounds([]Descriptor{{Attributes: counter.Key}}, "", nil); err != nil {
		return nil, nil, err
	}
	domain, l, own, err := e.findLimit(counter)
	if err != nil {
		return nil, nil, err
	}
	key := counter.Key
	if !domain.Tree {
		if key, err = normalKey(domain, l, key); err != nil {
			return nil, nil, err
		}
	}
	s := e.openIn(domain)
	return s, s.itemFor(l, key, own), nil
}

func (e *Engine) findLimit(counter Counter) (domain *policy.Domain, limit *policy.Limit, own bool, err error) {
	domains := e.Policy().Domains()
	if counter.Domain != "" {
		if domain = e.Policy().Domain(counter.Domain); domain == nil {
			return nil, nil, false, fmt.Errorf("%w %.64q", ErrUnknownDomain, counter.Domain)
		}
		domains = []*policy.Domain{domain}
	}
	var fitting, named []string
	for _, d := range domains {
		limits := d.Limits
		if tenant := e.accounts.Tenant(counter.Key.Get(attrTenant)); tenant != nil && counter.Limit != "" && !own {
			limits = slices.Concat(limits, tenant.In(d).Limits)
		}
		for i, l := range limits {
			if l.Name != cmp.Or(counter.Limit, l.Name) {
				continue
			}
			named = append(named, fmt.Sprintf("%q is keyed by %v", l.Name, l.Key))
			if (d.Tree && counter.Limit != "") || (!d.Tree && keyedBy(l, counter.Key)) {
				domain, limit, own = d, l, i >= len(d.Limits)
				fitting = append(fitting, d.Name+"/"+l.Name)
			}
		}
	}
	const mostNamed = 5
	switch {
	case len(fitting) == 1:
		return domain, limit, own, nil
	case len(fitting) > 1:
		err = invalidf("%d limits fit, such as %s and %s: name the domain and the limit", len(fitting), fitting[0], fitting[1])
	case len(named) == 0:
		err = fmt.Errorf("%w %.64q", ErrUnknownLimit, counter.Limit)
	default:
		err = invalidf("no limit is keyed by just these attributes: %s", strings.Join(named[:min(len(named), mostNamed)], ", "))
	}
	return nil, nil, false, err
}

func keyedBy(l *policy.Limit, key policy.Attributes) bool {
	return len(key) == len(l.Key) && !slices.ContainsFunc(l.Key, func(name string) bool {
		return !slices.ContainsFunc(key, func(a policy.Attribute) bool { return a.Name == name })
	})
}

// normalKey puts a key in the limit's order, with values as a request would have them.
func normalKey(d *policy.Domain, l *policy.Limit, given policy.Attributes) (policy.Attributes, error) {
	plain := slices.DeleteFunc(slices.Clone(given), func(a policy.Attribute) bool { return isHashed(a.Value) })
	prepared, err := d.Prepare(plain, nil)
	if err != nil {
		return nil, asError(err)
	}
	key := make(policy.Attributes, len(l.Key))
	for i, name := range l.Key {
		if key[i] = (policy.Attribute{Name: name, Value: given.Get(name)}); !isHashed(key[i].Value) {
			key[i].Value = prepared.Get(name)
		}
	}
	return key, nil
}
