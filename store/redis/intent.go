package redis

import (
	"bytes"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"strconv"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/store"
	"github.com/quotaweir/quotaweir/store/internal/counter"
)

// A pointer is the memo of a Once that only says where the real one is. The first
// release reads it as an answer that it cannot open, and so charges nothing.
//
// An intent is a pointer, a nonce, and the op that is to write the real one.
const (
	pointerMark = "\x00first answer is in shard "
	pointerSize = len(pointerMark) + 3
	nonceSize   = 8

	// memoAt is where a memo starts in the body of a Once that has no readings.
	memoAt = 5

	// write.lua overwrites short values in place, so an intent must not be cut down to one.
	_ = uint(recordHeaderSize + memoAt + pointerSize - bucketSize - 1)
)

func pointer(shard uint16) []byte { return fmt.Appendf(nil, "%s%03x", pointerMark, shard) }

// pointsTo returns the shard that memo names, if it is a pointer or an intent.
func pointsTo(memo []byte) (shard uint16, ok bool) {
	if len(memo) < pointerSize || !bytes.HasPrefix(memo, []byte(pointerMark)) {
		return 0, false
	}
	n, err := strconv.ParseUint(string(memo[len(pointerMark):pointerSize]), 16, 10)
	return uint16(n), err == nil
}

func newIntent(shard uint16, op *store.Op) []byte {
	b := append(pointer(shard), rand.Text()[:nonceSize]...)
	b = appendUint(appendTime(b, op.Now), int64(len(op.Charges)), 2)
	for i := range op.Charges {
		c := &op.Charges[i]
		b = append(appendStoreKey(b, c.Key), byte(c.Kind), byte(c.Mode))
		for _, n := range [...]int64{int64(c.Amount), int64(c.Ceiling), int64(c.Rate), int64(c.Within), int64(c.TTL), int64(c.Per)} {
			b = appendUint(b, n, 8)
		}
		b = appendText(appendText(appendTime(b, c.Leaves), c.Holder), c.Tally)
	}
	var take *store.Record
	if op.Take != nil {
		take = &store.Record{Key: *op.Take, Value: op.Leave}
	}
	for _, r := range [...]*store.Record{op.Once, op.Put, take} {
		if r == nil {
			b = append(b, tagEmpty)
		} else {
			b = appendUint(appendText(appendStoreKey(append(b, tagRecord), r.Key), r.Value), int64(r.TTL), 8)
		}
	}
	return b
}

// parseIntent reverses newIntent.
func parseIntent(intent []byte) (*store.Op, error) {
	r := reader{rest: string(intent)}
	r.text(int64(pointerSize + nonceSize))
	op := &store.Op{Now: r.time()}
	for n := r.uint(2); n > 0 && !r.bad; n-- {
		c := store.Charge{Key: r.storeKey(), Kind: store.Kind(r.uint(1)), Mode: store.Mode(r.uint(1))}
		for _, a := range [...]*amount.Amount{&c.Amount, &c.Ceiling, &c.Rate, &c.Within} {
			*a = amount.Amount(r.uint(8))
		}
		c.TTL, c.Per, c.Leaves = time.Duration(r.uint(8)), time.Duration(r.uint(8)), r.time()
		c.Holder, c.Tally = r.text(r.uint(4)), r.text(r.uint(4))
		op.Charges = append(op.Charges, c)
	}
	var take *store.Record
	for _, record := range [...]**store.Record{&op.Once, &op.Put, &take} {
		if r.uint(1) == tagRecord {
			*record = &store.Record{Key: r.storeKey(), Value: bytesOrNil(r.text(r.uint(4))), TTL: time.Duration(r.uint(8))}
		}
	}
	if take != nil {
		op.Take, op.Leave = &take.Key, take.Value
	}
	if r.bad || r.rest != "" || counter.CheckOp(op) != nil {
		return nil, fmt.Errorf("%w: the op that another copy of the request began", errUnreadable)
	}
	return op, nil
}

// fingerprint tells apart copies of an op that would not charge the same.
func fingerprint(op *store.Op) []byte {
	var b []byte
	for i := range op.Charges {
		c := &op.Charges[i]
		b = appendText(appendUint(appendStoreKey(b, c.Key), int64(c.Amount), 8), c.Holder)
	}
	sum := sha256.Sum256(b)
	return sum[:8]
}

func appendText[T string | []byte](b []byte, text T) []byte {
	return append(appendUint(b, int64(len(text)), 4), text...)
}

// appendMemo writes the reading of a record.
func appendMemo(b, memo []byte) []byte { return appendText(append(b, tagRecord), memo) }

func appendStoreKey(b []byte, key store.Key) []byte {
	return appendText(appendUint(b, int64(key.Shard), 2), key.Name)
}

func (r *reader) storeKey() store.Key {
	return store.Key{Shard: uint16(r.uint(2)), Name: r.text(r.uint(4))}
}

func appendTime(b []byte, t time.Time) []byte {
	return appendUint(appendUint(b, t.Unix(), 8), int64(t.Nanosecond()), 4)
}

func (r *reader) time() time.Time { return time.Unix(r.uint(8), r.uint(4)) }
