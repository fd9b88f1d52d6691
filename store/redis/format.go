package redis

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/store"
	"github.com/quotaweir/quotaweir/store/internal/counter"
)

// A stored value starts with a tag: the format's version in the high four
// bits, and what it is in the low four. docs/redis.md has the layouts.
const (
	tagEmpty = 0x10 + iota // only as a reading
	tagWindow
	tagRolling
	tagBucket
	tagSlots
	tagRecord
	tagTaken
	tagOnce
	tagClaim
	tagRow
	tagLevel // only as a reading
)

const (
	headerSize = 20
	bucketSize = headerSize + 14
	partSize   = 15
	holderSize = 9
	leaseSize  = 7 + holderSize
	rowSize    = 21

	recordHeaderSize = 6
)

// After the shard, one byte keeps the callers' names apart from ours.
const (
	spaceCaller = ':'
	spaceClaim  = '~'
	spaceOwn    = '!'
)

var errUnreadable = errors.New("a value in Redis is corrupt, of another kind, or from a newer version")

// appendKey puts the shard first as the hash tag, so that no name picks a slot.
func appendKey(b []byte, prefix string, space byte, key store.Key) []byte {
	const digits = "0123456789abcdef"
	b = append(b, prefix...)
	b = append(b, '{', digits[key.Shard>>8], digits[key.Shard>>4&15], digits[key.Shard&15], '}', space)
	return append(b, key.Name...)
}

func (s *Store) ownKey(shard uint16, name string) string {
	return string(appendKey(nil, s.prefix, spaceOwn, store.Key{Shard: shard, Name: name}))
}

// parseKey reverses appendKey for a caller's key.
func (s *Store) parseKey(key string) (store.Key, bool) {
	rest, ok := strings.CutPrefix(key, s.prefix+"{")
	if !ok || len(rest) < len("000}:") {
		return store.Key{}, false
	}
	shard, err := strconv.ParseUint(rest[:3], 16, 16)
	return store.Key{Shard: uint16(shard), Name: rest[5:]}, err == nil && shard < store.Shards
}

// reader takes little-endian fields off a string. A short or out-of-range field sets bad.
type reader struct {
	rest string
	bad  bool
}

func (r *reader) text(n int64) string {
	if n > int64(len(r.rest)) {
		r.rest, r.bad = "", true
		return ""
	}
	s := r.rest[:n]
	r.rest = r.rest[n:]
	return s
}

func (r *reader) uint(size int64) (n int64) {
	s := r.text(size)
	for i := range len(s) {
		n |= int64(s[i]) << (8 * i)
	}
	return n
}

func (r *reader) amount() amount.Amount { return r.join(r.uint(6)) }

func (r *reader) signedAmount() amount.Amount { return r.join(r.uint(7) << 8 >> 8) }

func (r *reader) join(whole int64) amount.Amount {
	micro := amount.Amount(r.uint(3))
	a := amount.Amount(whole)*amount.One + micro
	if whole > amount.Max.Whole() || whole < -amount.Max.Whole() || micro >= amount.One || a > amount.Max {
		r.bad = true
		return 0
	}
	return a
}

// parts reads a rolling counter's parts to the end, which must add up to total.
func (r *reader) parts(total amount.Amount, each func(leaves int64, a amount.Amount)) {
	for last := int64(0); r.rest != ""; {
		leaves, a := r.uint(6)*1000, r.amount()
		if r.bad = r.bad || leaves <= last || a > total; r.bad {
			return
		}
		last, total = leaves, total-a
		each(leaves, a)
	}
	r.bad = r.bad || total != 0
}

// parseCounter opens a stored counter, as the Lua would for like. A sound value
// of another kind gives an empty state.
func parseCounter(value string, like *store.Charge) (counter.State, error) {
	r := reader{rest: value}
	tag := r.uint(1)
	if tag > tagEmpty && tag <= tagClaim && tag != tagEmpty+int64(like.Kind) {
		return counter.State{}, nil
	}
	s := counter.State{Expires: r.uint(5), FirstSeen: r.uint(5), Used: r.amount()}
	switch tag {
	case tagWindow:
	case tagBucket:
		s.At, s.Carry = r.uint(7), r.uint(7)
		r.bad = r.bad || s.Carry >= like.Per.Microseconds()
	case tagRolling:
		r.parts(s.Used, func(leaves int64, a amount.Amount) {
			s.Parts = append(s.Parts, counter.Part{Leaves: leaves, Amount: a})
		})
	case tagSlots:
		for r.rest != "" {
			s.Parts = append(s.Parts, counter.Part{Leaves: r.uint(7), Amount: amount.One, Holder: r.text(holderSize)})
		}
		r.bad = r.bad || int64(len(s.Parts)) != s.Used.Whole()
	default:
		r.bad = true
	}
	if r.bad || r.rest != "" {
		return counter.State{}, fmt.Errorf("%w: tag %#x, %d bytes", errUnreadable, tag, len(value))
	}
	return s, nil
}

func parseRow(name, value string) (store.Row, error) {
	r := reader{rest: value}
	tag := r.uint(1)
	row := store.Row{Name: name, Within: r.signedAmount(), Past: r.signedAmount()}
	if tag != tagRow || r.bad || r.rest != "" {
		return store.Row{}, fmt.Errorf("%w: a row of the backlog", errUnreadable)
	}
	return row, nil
}
