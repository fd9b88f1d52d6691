// Package intake reads requests into memory that does not grow with their number.
//
// A message's length is learnt before its bytes are asked for, so one that is too
// large costs nothing, and one that must wait for room waits in its sender's memory.
package intake

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/quotaweir/quotaweir/ratelimit"
)

const (
	// Patience is how long a body waits for room. It is well within the 10 s that Envoy is told to wait for us.
	Patience = 2 * time.Second

	// While others wait, a body loses its room if its next step takes longer than stepTime, or the whole longer than arrivalTime.
	step        = 256 << 10
	stepTime    = time.Second
	arrivalTime = 5 * time.Second
)

var (
	errFull      = fmt.Errorf("%w: too many large bodies are in hand (--body-budget); nothing was charged", ratelimit.ErrOverloaded)
	errNeverFits = fmt.Errorf("%w: the body is larger than all of --body-budget; nothing was charged", ratelimit.ErrOverloaded)
	errSlow      = fmt.Errorf("%w: the body came too slowly while others waited; nothing was charged", ratelimit.ErrOverloaded)
)

// Budget is the memory that the large bodies of one listener share. Half is for those
// being read or worked on, and half for those kept through a delay, so neither can shut out the other.
//
// The smallest waiting body goes first: a flood of large ones then delays only its like.
type Budget struct {
	half int

	mu            sync.Mutex
	working, kept int
	arriving      map[*claim]struct{}
	waiting       []*waiter // smallest first
	refused       atomic.Int64
}

// NewBudget returns a budget of so many bytes. A body larger than its half is let in alone, and one larger than the whole is refused.
func NewBudget(bytes int) *Budget { return &Budget{half: bytes / 2, arriving: map[*claim]struct{}{}} }

// InHand returns the bytes that are taken.
func (b *Budget) InHand() int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.working + b.kept
}

// Refused returns how many bodies have found no room, or lost it.
func (b *Budget) Refused() int { return int(b.refused.Load()) }

// claim is one body's part of a budget, whose lock guards it.
type claim struct {
	budget *Budget
	size   int
	kept   bool

	began, stepped time.Time
	evict          context.CancelCauseFunc
}

type waiter struct {
	claim    *claim
	more     int
	admitted chan struct{}
}

// grow waits until the claim has size bytes. After an error, free it.
func (c *claim) grow(ctx context.Context, size int, patience time.Duration) error {
	b := c.budget
	if size > 2*b.half {
		return errNeverFits
	}
	w := b.enqueue(c, size)
	giveUp := time.After(patience)
	for {
		select {
		case <-w.admitted:
			return nil
		case <-time.After(stepTime / 10):
			b.evictSlow()
		case <-giveUp:
			return errFull
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

func (b *Budget) enqueue(c *claim, size int) *waiter {
	b.mu.Lock()
	defer b.mu.Unlock()
	w := &waiter{claim: c, more: size - c.size, admitted: make(chan struct{})}
	// The newest of equals goes first, since stalled senders are the ones that have waited long.
	at, _ := slices.BinarySearchFunc(b.waiting, w.more, func(other *waiter, more int) int { return cmp.Compare(other.more, more) })
	b.waiting = slices.Insert(b.waiting, at, w)
	b.admit()
	return w
}

// admit needs the lock.
func (b *Budget) admit() {
	for len(b.waiting) > 0 {
		w := b.waiting[0]
		c := w.claim
		if alone := b.working == c.size; !alone && b.working+w.more > b.half {
			return
		}
		if c.stepped = time.Now(); c.size == 0 {
			c.began = c.stepped
		}
		b.working, c.size = b.working+w.more, c.size+w.more
		b.arriving[c] = struct{}{}
		b.waiting = slices.Delete(b.waiting, 0, 1)
		close(w.admitted)
	}
}

func (b *Budget) evictSlow() {
	b.mu.Lock()
	defer b.mu.Unlock()
	now := time.Now()
	for c := range b.arriving {
		if now.Sub(c.stepped) > stepTime || now.Sub(c.began) > arrivalTime {
			c.evict(errSlow)
		}
	}
}

func (c *claim) step() {
	c.budget.mu.Lock()
	defer c.budget.mu.Unlock()
	c.stepped = time.Now()
}

func (c *claim) arrived() {
	c.budget.mu.Lock()
	defer c.budget.mu.Unlock()
	delete(c.budget.arriving, c)
}

func (c *claim) keep() bool {
	b := c.budget
	b.mu.Lock()
	defer b.mu.Unlock()
	if fits := b.kept == 0 || b.kept+c.size <= b.half; fits && !c.kept {
		b.working, b.kept, c.kept = b.working-c.size, b.kept+c.size, true
		b.admit()
	}
	return c.kept
}

func (c *claim) free() {
	b := c.budget
	b.mu.Lock()
	defer b.mu.Unlock()
	if c.kept {
		b.kept -= c.size
	} else {
		b.working -= c.size
	}
	c.size = 0
	delete(b.arriving, c)
	b.waiting = slices.DeleteFunc(b.waiting, func(w *waiter) bool { return w.claim == c })
	b.admit()
}
