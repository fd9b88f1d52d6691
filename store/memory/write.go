package memory

import (
	"github.com/quotaweir/quotaweir/store"
	"github.com/quotaweir/quotaweir/store/internal/counter"
)

// write makes the changes that result calls for, or none if they lack room.
func (p *step) write(charges []target, recs *records, result store.Result) error {
	applied := result.Outcome == store.Applied
	var fresh int64
	tallies := false
	for i := range charges {
		c, t := &p.op.Charges[i], &charges[i]
		t.writes = c.Amount != 0 && (c.Mode == store.Regardless || applied && c.Fits(result.Levels[i].Used))
		tallies = tallies || t.writes && c.Tally != ""
		if t.writes && t.entry == nil && c.Amount > 0 && !counter.Late(c, p.op.Now) {
			fresh++
		}
	}
	for _, t := range recs[put:] {
		if applied && t.stripe != nil && t.entry == nil {
			fresh++
		}
	}
	if tallies {
		p.backlog.mu.Lock()
		defer p.backlog.mu.Unlock()
		if err := p.backlog.admit(p.limit, len(charges), func(i int) string { return p.op.Charges[i].Tally }); err != nil {
			return err
		}
	}
	if fresh > 0 && !p.reserve(fresh) {
		return noRoomError(fresh)
	}
	for i, t := range charges {
		if t.writes {
			p.charge(t, &p.op.Charges[i], result.Levels[i])
		}
	}
	if applied {
		p.writeRecords(recs, result.Levels)
	}
	return nil
}

func (s *Store) reserve(n int64) bool {
	for {
		size := s.size.Load()
		if size+n > s.limit {
			return false
		}
		if s.size.CompareAndSwap(size, size+n) {
			return true
		}
	}
}

func (p *step) charge(t target, c *store.Charge, before store.Level) {
	if counter.Late(c, p.op.Now) {
		if c.Tally != "" {
			p.backlog.add(store.Row{Name: c.Tally, Within: c.Amount})
		}
		return
	}
	e := t.entry
	if e == nil {
		if c.Amount < 0 {
			return
		}
		e = new(entry)
	}
	expires := e.Expires
	e.kind, e.record = c.Kind, nil
	e.Charge(c, before, p.now)
	if c.Tally != "" {
		within, past := counter.Split(before.Used, e.Used, c.Within)
		p.backlog.add(store.Row{Name: c.Tally, Within: within, Past: past})
	}
	switch {
	case e.Used == 0:
		if t.entry != nil {
			t.stripe.remove(e)
		}
		p.size.Add(-1)
	case t.entry == nil:
		t.stripe.add(c.Key, e)
	case e.Expires != expires:
		t.stripe.renewed(e)
	}
}

func (p *step) writeRecords(recs *records, levels []store.Level) {
	if t := recs[take]; t.stripe != nil {
		if t.entry.record.taken = true; len(p.op.Leave) > 0 {
			t.entry.record.value = cloneValue(p.op.Leave)
		}
		t.entry.Expires = min(t.entry.Expires, (p.now.Store+store.TakenTTL.Microseconds())/counter.Second)
		t.stripe.renewed(t.entry)
	}
	if r := p.op.Put; r != nil {
		p.keep(recs[put], r, kindRecord, nil)
	}
	if r := p.op.Once; r != nil {
		p.keep(recs[once], r, kindOnce, cloneLevels(levels))
	}
}

func (p *step) keep(t target, r *store.Record, kind store.Kind, levels []store.Level) {
	e := t.entry
	if e == nil {
		e = new(entry)
	}
	e.State = counter.State{Expires: counter.Expiry(p.now.Store + counter.Micros(r.TTL))}
	e.kind, e.record = kind, &record{value: cloneValue(r.Value), levels: levels}
	if t.entry == nil {
		t.stripe.add(r.Key, e)
	} else {
		t.stripe.renewed(e)
	}
}
