package redis

import (
	"errors"
	"fmt"
	"math"
	"strings"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/internal/bucket"
	"github.com/quotaweir/quotaweir/store"
)

// The script's outcomes, after Applied and Refused. Of an op's steps, the greatest wins.
const (
	wireGone = 3 + iota
	wireReplayed
	wireUnreadable
	wireFull
)

var (
	errGarbled = errors.New("the script's reply is garbled")
	errNoRoom  = fmt.Errorf("%w: Redis is at its maxmemory, and the request needs a new key", store.ErrFull)
)

type replyReader struct {
	reader
	now     int64
	charges []store.Charge // of the op
	holding []int          // the op's charges whose holder had a slot already
}

// readReply answers calls from the decision script's reply.
func readReply(reply string, calls []*call) {
	r := replyReader{reader: reader{rest: reply}}
	r.now = int64(math.Float64frombits(uint64(r.uint(8))))
	for _, c := range calls {
		r.bad, r.charges, r.holding = false, c.op.Charges, nil
		c.result, c.err = r.result()
		c.at, c.holding = r.now, r.holding
	}
}

// result reads one op's readings and outcome. Damage inside a stored value
// cannot reach the next op, for the script gives every length itself.
func (r *replyReader) result() (store.Result, error) {
	result := store.Result{Levels: make([]store.Level, 0, len(r.charges))}
	first, outcome := r.readings(&result)
	switch outcome {
	case int64(store.Applied), int64(store.Refused):
		result.Outcome = store.Outcome(outcome)
	case wireGone:
		result.Outcome = store.Gone
	case wireReplayed:
		return r.replayed(first)
	case wireUnreadable:
		return store.Result{}, errUnreadable
	case wireFull:
		return store.Result{}, errNoRoom
	default:
		r.rest = ""
		return store.Result{}, uncertain(errGarbled)
	}
	if r.bad || len(result.Levels) != len(r.charges) {
		// The script does not look into a rolling counter's middle parts.
		return store.Result{}, uncertain(errUnreadable)
	}
	return result, nil
}

func (r *replyReader) replayed(readings string) (store.Result, error) {
	result := store.Result{Outcome: store.Replayed, Levels: []store.Level{}}
	first := replyReader{reader: reader{rest: readings}}
	if _, end := first.readings(&result); first.bad || end != -1 {
		return store.Result{}, errUnreadable
	}
	r.holding = first.holding
	if len(result.Memo) == 0 {
		result.Memo = nil
	}
	return result, nil
}

// readings fills in result until it meets a byte that is no reading's tag,
// which it returns, or -1 at the end. first is the body of a Once that was found.
func (r *replyReader) readings(result *store.Result) (first string, end int64) {
	for r.rest != "" {
		switch tag := r.uint(1); tag {
		case tagBucket:
			result.Levels = append(result.Levels, r.bucket(len(result.Levels)))
		case tagEmpty, tagWindow, tagRolling, tagLevel, tagSlots:
			if tag == tagSlots && r.uint(1) != 0 {
				r.holding = append(r.holding, len(result.Levels))
			}
			result.Levels = append(result.Levels, r.level(tag))
		case tagRecord:
			result.Memo = append([]byte{}, r.text(r.uint(4))...)
		case tagOnce:
			// An op may find the first answer, and pointers to it.
			if body := r.text(r.uint(4)); first == "" || strings.HasPrefix(first[min(memoAt, len(first)):], pointerMark) {
				first = body
			}
		default:
			return first, tag
		}
	}
	return first, -1
}

// bucket drains the stored value that charge i found, as the script has: here it costs far less than packing it there.
func (r *replyReader) bucket(i int) (level store.Level) {
	r.text(10)
	used, since, carry := r.amount(), r.uint(7), r.uint(7)
	if i >= len(r.charges) || r.charges[i].Kind != store.Bucket {
		r.bad = true
		return level
	}
	level.Used, level.Carry = bucket.Drain(used, carry, r.now-since, r.charges[i].Rate, r.charges[i].Per)
	return level
}

func (r *replyReader) level(tag int64) (level store.Level) {
	switch tag {
	case tagWindow:
		r.text(10)
		level.Used = r.amount()
	case tagLevel:
		level.Used, level.Carry = r.amount(), r.uint(7)
	case tagRolling:
		level.Used = r.amount()
		now := r.uint(7)
		parts := reader{rest: r.text(r.uint(4))}
		level.Leaving = make([]store.Departure, 0, len(parts.rest)/partSize)
		parts.parts(level.Used, func(leaves int64, a amount.Amount) {
			level.Leaving = append(level.Leaving, store.Departure{After: time.Duration(leaves-now) * time.Microsecond, Amount: a})
		})
		r.bad = r.bad || parts.bad
	case tagSlots:
		level.Used = amount.Amount(r.uint(4)) * amount.One
		if ending, after := r.uint(4), r.uint(7); ending > 0 {
			level.Leaving = []store.Departure{{After: time.Duration(after) * time.Microsecond, Amount: amount.Amount(ending) * amount.One}}
		}
	}
	return level
}

// appendReading writes a level as the script would have, for a Once that is
// kept in another shard than its counters.
func appendReading(b []byte, kind store.Kind, level store.Level, now time.Time) []byte {
	switch {
	case level.Used == 0:
		return append(b, tagEmpty)
	case kind == store.Rolling:
		b = appendAmount(append(b, tagRolling), level.Used)
		b = appendUint(appendUint(b, now.UnixMicro(), 7), int64(len(level.Leaving))*partSize, 4)
		for _, d := range level.Leaving {
			// Rounding matters only to a level that an earlier copy of the op read.
			leaves := (now.UnixMicro() + d.After.Microseconds() + 999) / 1000
			b = appendAmount(appendUint(b, leaves, 6), d.Amount)
		}
		return b
	case kind == store.Slots:
		var d store.Departure
		if len(level.Leaving) > 0 {
			d = level.Leaving[0]
		}
		b = appendUint(append(b, tagSlots, 0), level.Used.Whole(), 4)
		return appendUint(appendUint(b, d.Amount.Whole(), 4), d.After.Microseconds(), 7)
	default:
		return appendUint(appendAmount(append(b, tagLevel), level.Used), level.Carry, 7)
	}
}

func appendAmount(b []byte, a amount.Amount) []byte {
	return appendUint(appendUint(b, a.Whole(), 6), int64(a%amount.One), 3)
}

func appendUint(b []byte, n int64, size int) []byte {
	for i := range size {
		b = append(b, byte(n>>(8*i)))
	}
	return b
}
