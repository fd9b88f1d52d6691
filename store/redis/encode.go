package redis

import (
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/store"
	"github.com/quotaweir/quotaweir/store/internal/counter"
)

// An op reaches the script as steps. The first four kinds are store.Kind's.
const (
	stepNote = 5 + iota
	stepGet
	stepDelete
	stepTake
	stepPut
	stepOnce
	stepFind
	stepDrop
	stepTrim
	stepClaim
	stepRelease
)

// The script's own modes, after store.Mode's.
const (
	modeAlways = store.Regardless + 1 + iota // a change that stands though its op is not applied
	modeInsist                               // of an empty note: the op goes through on a full Redis
)

// Each step says whether its op ends with it, and how.
const (
	endNot = iota
	endCommit
	endDry

	endOffset = 2
)

// step is the part that all steps share: STEP in the script.
type step struct {
	kind         uint8
	mode         store.Mode
	key, row     uint16
	amount, room amount.Amount
	span         int64 // a time, whose meaning depends on the kind
}

// encoder packs calls into one run of the decision script. It keeps its
// buffers from batch to batch.
type encoder struct {
	invocation
	calls []*call

	prefix   string
	features features
	steps    blob
	last     int // where the latest step starts
	keys     []blob
	keyIndex map[spacedKey]uint16
	rows     []string
	rowIndex map[string]uint16
	names    []byte // the bytes of keys
}

type spacedKey struct {
	store.Key
	space byte
}

// blob is an argument that go-redis takes by pointer, which allocates nothing.
type blob []byte

func (b *blob) MarshalBinary() ([]byte, error) { return *b, nil }

func newEncoder(prefix string) *encoder {
	return &encoder{prefix: prefix, keyIndex: map[spacedKey]uint16{}, rowIndex: map[string]uint16{}}
}

// reset lets go of the calls, and of buffers that one outsized batch has grown.
func (e *encoder) reset() {
	const keep = 256 << 10
	if cap(e.steps)+cap(e.names) > keep {
		*e = *newEncoder(e.prefix)
	}
	clear(e.calls)
	clear(e.keyIndex)
	clear(e.rowIndex)
	e.calls, e.keys, e.rows, e.names, e.features = e.calls[:0], e.keys[:0], e.rows[:0], e.names[:0], 0
}

// encode builds the invocation for e.calls. A simulated time of 0 means Redis's own.
func (e *encoder) encode(backlogShard uint16, simulated int64) {
	e.steps = append(e.steps[:0], 0, 0)
	e.float(float64(simulated))
	for _, c := range e.calls {
		e.call(c)
	}
	binary.LittleEndian.PutUint16(e.steps, uint16(len(e.keys)))
	if e.features&withTallies != 0 {
		e.key(spaceOwn, store.Key{Shard: backlogShard, Name: openBacklog})
	}

	e.begin(decisionScripts[e.features](), len(e.keys))
	for i := range e.keys {
		e.args = append(e.args, &e.keys[i])
	}
	e.args = append(e.args, &e.steps)
	if e.features&withTallies != 0 {
		e.args = append(e.args, fmt.Sprintf("%03x-%016x%016x", backlogShard, rand.Uint64(), rand.Uint64()))
		for i := range e.rows {
			e.args = append(e.args, &e.rows[i])
		}
	}
}

// call packs one op. Its Once or claim comes last, to store the readings before it.
func (e *encoder) call(c *call) {
	op := c.op
	if e.features&withFull != 0 {
		// A settlement frees more room than it takes.
		if c.insists || op.Take != nil {
			e.step(step{kind: stepNote, mode: modeInsist})
		} else if c.needsRoom {
			e.step(step{kind: stepNote})
		}
	}
	for _, m := range c.marks {
		e.mark(m)
	}
	for i := range op.Charges {
		var idle int64
		if c.idle != nil {
			idle = c.idle[i]
		}
		e.charge(&op.Charges[i], op.Now, idle)
	}
	for _, row := range c.notes {
		e.step(step{kind: stepNote, row: e.row(row.Name), amount: row.Within, room: row.Past})
	}
	for _, key := range c.deletes {
		e.record(stepDelete, key, 0, nil)
	}
	if c.get != nil {
		e.record(stepGet, *c.get, 0, nil)
	}
	if op.Take != nil {
		e.record(stepTake, *op.Take, 0, op.Leave)
	}
	if r := op.Put; r != nil {
		e.record(stepPut, r.Key, r.TTL, r.Value)
	}
	if r := op.Once; r != nil {
		e.record(stepOnce, r.Key, r.TTL, appendMemo(slices.Clip(c.readings), r.Value))
	}
	if r := c.claim; r != nil {
		kind := uint8(stepClaim)
		if c.release {
			kind = stepRelease
		}
		e.features |= withClaims
		e.step(step{kind: kind, key: e.key(spaceClaim, store.Key{Shard: c.shard, Name: r.Key.Name}), span: counter.Micros(r.TTL)})
		var fingerprint []byte
		if r.Value != nil {
			fingerprint = appendMemo(nil, r.Value)
		}
		e.steps = appendText(e.steps, fingerprint)
	}
	e.steps[e.last+endOffset] = endCommit
	if op.DryRun {
		e.steps[e.last+endOffset] = endDry
	}
}

func (e *encoder) charge(c *store.Charge, now time.Time, idle int64) {
	e.features |= withWindow << (c.Kind - store.Window)
	s := step{kind: uint8(c.Kind), mode: c.Mode, key: e.key(spaceCaller, c.Key), amount: c.Amount, room: counter.Room(c)}
	if c.Tally != "" {
		s.row = e.row(c.Tally)
	}
	within := min(c.Within, amount.Max)
	switch c.Kind {
	case store.Window:
		s.span = counter.Micros(c.TTL)
		e.step(s)
	case store.Rolling:
		if counter.Late(c, now) {
			within = amount.Max
		} else {
			s.span = counter.LeavesMilli(c)
		}
		e.step(s)
		e.float(float64(now.UnixMicro()))
	case store.Bucket:
		s.span = idle
		e.step(s)
		per := amount.Amount(c.Per.Microseconds())
		e.float(float64(per))
		e.float(float64(c.Rate))
		e.pair(c.Rate / per)
		e.float(float64(c.Rate % per))
	case store.Slots:
		s.span = counter.Micros(c.TTL)
		e.step(s)
		holder := sha256.Sum256([]byte(c.Holder))
		e.steps = append(e.steps, holder[:holderSize]...)
	}
	if s.row != 0 {
		e.pair(within)
	}
}

func (e *encoder) record(kind uint8, key store.Key, ttl time.Duration, payload []byte) {
	e.features |= withRecords
	e.step(step{kind: kind, key: e.key(spaceCaller, key), span: counter.Micros(ttl)})
	e.steps = appendText(e.steps, payload)
}

func (e *encoder) mark(m mark) {
	body := appendMemo(nil, m.memo)
	if m.kind != stepOnce {
		body = body[:min(len(body), memoAt+pointerSize+nonceSize)] // enough to know it by
	}
	e.features |= withRecords
	e.step(step{kind: m.kind, key: e.key(m.space, m.key), span: counter.Micros(m.ttl)})
	e.steps = appendText(e.steps, body)
}

func (e *encoder) step(s step) {
	e.last = len(e.steps)
	e.steps = append(e.steps, s.kind, byte(s.mode), endNot, byte(s.key), byte(s.key>>8), byte(s.row), byte(s.row>>8))
	e.pair(s.amount)
	e.pair(s.room)
	e.float(float64(s.span))
}

// pair writes whole units, rounded down, and the millionths above them.
func (e *encoder) pair(a amount.Amount) {
	whole, micro := a/amount.One, a%amount.One
	if micro < 0 {
		whole, micro = whole-1, micro+amount.One
	}
	e.float(float64(whole))
	e.float(float64(micro))
}

func (e *encoder) float(f float64) {
	e.steps = binary.LittleEndian.AppendUint64(e.steps, math.Float64bits(f))
}

// key returns the key's place in KEYS, which lists each once.
func (e *encoder) key(space byte, key store.Key) uint16 {
	k := spacedKey{Key: key, space: space}
	i := e.keyIndex[k]
	if i == 0 {
		from := len(e.names)
		e.names = appendKey(e.names, e.prefix, space, key)
		e.keys = append(e.keys, e.names[from:])
		i = uint16(len(e.keys))
		e.keyIndex[k] = i
	}
	return i
}

func (e *encoder) row(name string) uint16 {
	e.features |= withTallies
	i := e.rowIndex[name]
	if i == 0 {
		e.rows = append(e.rows, rowField+name)
		i = uint16(len(e.rows))
		e.rowIndex[name] = i
	}
	return i
}
