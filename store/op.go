package store

import (
	"time"

	"github.com/quotaweir/quotaweir/amount"
)

// Kind says how usage leaves a counter.
type Kind uint8

const (
	// Window keeps its usage until it expires. Each calendar window has a key of its own.
	Window Kind = iota + 1
	// Rolling drops each amount at the time that its charge named.
	Rolling
	// Bucket drains at a steady rate, by the store's clock, and loses nothing to rounding.
	Bucket
	// Slots counts holders, one unit each, until they leave or their lease ends by the store's clock.
	Slots
)

// Mode says how a charge and its op depend on each other.
type Mode uint8

const (
	// Required refuses the whole op if it does not fit.
	Required Mode = iota
	// Optional never refuses the op, and is left out if it does not fit.
	Optional
	// Regardless refuses the op as Required does, but is charged even when the op is refused.
	Regardless
)

// Charge moves one counter.
type Charge struct {
	Key  Key
	Kind Kind
	Mode Mode

	// Amount is added; the total stops at amount.Max. Zero writes nothing and is
	// judged as amount.Smallest. A negative amount always fits, stops at zero
	// and creates no counter. On Slots, amount.One takes a slot and
	// -amount.One frees Holder's.
	Amount amount.Amount
	// Ceiling is the highest total that fits, or amount.Unlimited.
	Ceiling amount.Amount

	// TTL is how long a Window must be kept from now, or the lease of a slot.
	TTL time.Duration
	// Leaves is when Amount leaves a Rolling counter, to the millisecond.
	// Amounts that leave together are stored as one, and a negative amount
	// takes only from those. If it is not after Op.Now the counter stays as it is.
	Leaves time.Time
	// A Bucket drains by Rate in each Per. Rate may be 0, and may change from
	// call to call; Per, whole microseconds, is fixed for a key.
	Rate amount.Amount
	Per  time.Duration
	// Holder names a slot's owner.
	Holder string

	// Tally, if set, names the backlog row that notes this charge in the same
	// atomic step. The part of the counter's move that lies at or below Within
	// goes to the row's Within, and the rest to its Past. An amount whose Leaves
	// has passed is noted whole as Within.
	Tally  string
	Within amount.Amount
}

// Fits reports whether the charge stays under its ceiling on a counter that holds used.
func (c *Charge) Fits(used amount.Amount) bool {
	return c.Amount < 0 || c.Ceiling == amount.Unlimited || max(c.Amount, amount.Smallest) <= c.Ceiling-used
}

// Record is a value that is kept for a time.
type Record struct {
	Key   Key
	Value []byte
	TTL   time.Duration
}

// TakenTTL is the longest that a record stays readable after [Op.Take].
const TakenTTL = 10 * time.Minute

// Op is one atomic step. Its charges have distinct keys.
type Op struct {
	// Now is the caller's clock, which Rolling counters follow.
	Now     time.Time
	Charges []Charge
	// DryRun gives the result and writes nothing.
	DryRun bool

	// Once is written, with the levels, if the op is applied. While it lives,
	// an op with the same Once.Key changes nothing and is [Replayed].
	Once *Record
	// OnceShards, if not empty, lets the copies of an op differ in Once.Key.Shard:
	// the name alone then makes a repeat. It lists other shards in which a copy
	// that had no OnceShards may have left its Once, or may look for it.
	// A store may ignore it.
	OnceShards []uint16
	// Put is written if the op is applied.
	Put *Record
	// Take makes the op depend on a record from an earlier Put, and uses that
	// record up. If it is missing or already taken, the op is [Gone].
	Take *Key
	// Leave, if not empty, is all that needs to stay readable of the record that Take uses up. A store may keep the whole.
	Leave []byte
}

// Outcome says what became of an op.
type Outcome uint8

const (
	// Applied means that the op fitted.
	Applied Outcome = iota + 1
	// Refused means that a Required or Regardless charge did not fit.
	Refused
	// Replayed means that Op.Once was found. The result is the first op's.
	Replayed
	// Gone means that Op.Take found nothing to take. The levels are current.
	Gone
)

// Result answers an op.
type Result struct {
	Outcome Outcome
	// Levels has each charge's counter as it stood before the op. The caller owns it.
	Levels []Level
	// Memo is the first op's Once.Value, when Replayed.
	Memo []byte
}
