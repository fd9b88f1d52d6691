package charge

import (
	"slices"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/internal/quote"
	"github.com/quotaweir/quotaweir/ledger/internal/books"
	"github.com/quotaweir/quotaweir/ledger/internal/db"
	"github.com/quotaweir/quotaweir/store"
)

// posting is one layer of a job's running total on one limit, and where that was charged.
// A rise lays a new one on top, and a fall cuts off what lies above the new total, so it goes
// back newest first and finds nothing where nothing was charged.
//
// Its JSON is a stored format, with short names because every job has some. Amounts are
// millionths, and times Unix milliseconds.
type posting struct {
	// Series is [quote.Line.Series].
	Series uint64 `json:"s"`
	// Top is the job's total with this layer, and Amount the layer. In a change, Amount may be negative.
	Top    int64 `json:"t"`
	Amount int64 `json:"a"`
	// When is the time of the event.
	When int64 `json:"w"`
	place
}

// place is a counter and, for a recorded limit, a row of usage.
type place struct {
	counter
	// Size is the quota when the layer was charged, and Start and End are [quote.Line]'s.
	Size  int64 `json:"q,omitzero"`
	Start int64 `json:"b,omitzero"`
	End   int64 `json:"e,omitzero"`

	Meter string `json:"m"`
	// Hour is the start of the row. Limit is empty unless it is recorded, and Tenant unless the policy hides or changes its id.
	Hour   int64  `json:"o"`
	Limit  string `json:"l,omitzero"`
	Domain string `json:"d,omitzero"`
	Tenant string `json:"n,omitzero"`
	Model  string `json:"g,omitzero"`
}

// counter is enough to move one in the store.
type counter struct {
	Name  string     `json:"c"`
	Shard uint16     `json:"h"`
	Kind  store.Kind `json:"k"`
	// Expires is [quote.Line]'s. Restored says that the counter comes back after a loss.
	Expires  int64 `json:"x,omitzero"`
	Restored bool  `json:"z,omitzero"`
	// A bucket drains by Rate in each Per, which is microseconds.
	Rate int64 `json:"r,omitzero"`
	Per  int64 `json:"p,omitzero"`
}

func (c *counter) key() store.Key { return store.Key{Shard: c.Shard, Name: c.Name} }

// gone reports whether an amount that was charged at some time has left the counter by now.
func (c *counter) gone(when int64, now time.Time) bool {
	if c.Kind == store.Bucket {
		return now.Sub(time.UnixMilli(when)).Microseconds() > c.Per
	}
	return c.Expires <= now.UnixMilli()
}

func (p *place) recorded() bool { return p.Limit != "" }

func (t *Tariff) rowOf(p *place) books.Row {
	row := books.Row{Tenant: t.tenant, Domain: p.Domain, Limit: p.Limit, Meter: p.Meter, Model: p.Model, At: time.UnixMilli(p.Hour)}
	if p.Tenant != "" {
		row.Tenant = p.Tenant
	}
	for _, part := range []*string{&row.Tenant, &row.Domain, &row.Limit, &row.Meter, &row.Model} {
		*part = db.Storable(*part)
	}
	return row
}

// layer returns the posting that takes a job from a total to that of a line.
func (t *Tariff) layer(line *quote.Line, from int64, at time.Time) posting {
	p := posting{Series: line.Series, Top: int64(line.Amount), Amount: int64(line.Amount) - from, When: at.UnixMilli()}
	p.Meter, p.Hour = line.Row.Meter, line.Row.At.UnixMilli()
	p.counter = counter{Name: line.Key.Name, Shard: line.Key.Shard, Kind: line.Kind, Restored: line.Row.CounterKind != 0}
	if line.Kind == store.Bucket {
		p.Rate, p.Per = int64(line.Rate), line.Per.Microseconds()
	} else {
		p.Expires = line.Expires.UnixMilli()
	}
	if !line.Recorded {
		return p
	}
	p.Limit, p.Domain, p.Model = line.Row.Limit, line.Row.Domain, db.Storable(line.Row.Model)
	if line.Row.Tenant != t.tenant {
		p.Tenant = line.Row.Tenant
	}
	if line.Kind != store.Bucket {
		p.Size, p.Start, p.End = int64(line.Within), line.Start.UnixMilli(), line.End.UnixMilli()
	}
	return p
}

// job is what a job stands charged with, and what its latest version comes to today.
type job struct {
	held   []posting
	latest quote.Quote
}

// difference returns what a job holds after its next version, and appends the changes that lead there, falls first.
func (t *Tariff) difference(changes []posting, j job, next *Version) (held, _ []posting) {
	held = make([]posting, 0, len(j.held)+len(next.quote.Lines))
	for _, p := range slices.Backward(j.held) {
		if above := min(p.Top-t.level(&p, &j.latest, &next.quote), p.Amount); above > 0 {
			fall := p
			fall.Amount, p.Amount, p.Top = -above, p.Amount-above, p.Top-above
			changes = append(changes, fall)
		}
		if p.Amount > 0 {
			held = append(held, p)
		}
	}
	slices.Reverse(held)
	for i := range next.quote.Lines {
		line := &next.quote.Lines[i]
		var from int64
		if was := find(&j.latest, line.Series); was != nil {
			from = int64(was.Amount)
		}
		top := lastOf(held, line.Series)
		if top != nil {
			from = max(from, top.Top)
		}
		if int64(line.Amount) <= from {
			continue
		}
		rise := t.layer(line, from, next.At)
		changes = append(changes, rise)
		if top != nil && top.Top == from && top.place == rise.place {
			top.Top, top.Amount = rise.Top, top.Amount+rise.Amount
		} else {
			held = append(held, rise)
		}
	}
	return held, changes
}

// level returns the total that a job now has on a posting's limit.
func (t *Tariff) level(p *posting, was, is *quote.Quote) int64 {
	if line := find(is, p.Series); line != nil {
		return int64(line.Amount)
	}
	if find(was, p.Series) != nil {
		return 0 // the job has left that limit or key, as for another scope
	}
	// The limit has left the policy, and a correction still reaches what it billed.
	total, _, err := t.domain.Amount(p.Meter, &is.Input)
	if err != nil {
		total = amount.Max
	}
	return int64(total)
}

func find(q *quote.Quote, series uint64) *quote.Line {
	for i := range q.Lines {
		if q.Lines[i].Series == series {
			return &q.Lines[i]
		}
	}
	return nil
}

func lastOf(postings []posting, series uint64) *posting {
	for i := len(postings) - 1; i >= 0; i-- {
		if postings[i].Series == series {
			return &postings[i]
		}
	}
	return nil
}

// mostPostings bounds what each version of a long job reads and writes again.
const mostPostings = 1000

// compact drops the postings that no fall could change anything by. Past [mostPostings], it joins the older
// half of the layers within each cycle: a fall that deep then reaches the right cycle, but one hour of it.
func compact(held []posting, cycleOf func(time.Time) time.Time, now time.Time) []posting {
	held = slices.DeleteFunc(held, func(p posting) bool { return !p.recorded() && p.gone(p.When, now) })
	if len(held) <= mostPostings {
		return held
	}
	older := len(held) / 2
	var joined []posting
	for _, p := range held[:older] {
		below := lastOf(joined, p.Series)
		touches := below != nil && below.Top == p.Top-p.Amount && below.recorded() == p.recorded()
		if touches && cycleOf(time.UnixMilli(below.Hour)).Equal(cycleOf(time.UnixMilli(p.Hour))) {
			below.Top, below.Amount = p.Top, below.Amount+p.Amount
		} else {
			joined = append(joined, p)
		}
	}
	return append(joined, held[older:]...)
}
