// Package hold keeps the places of calls that wait out a delay.
//
// Each held call fills one of the 1,024 slots of Envoy's circuit breaker, and
// when those run out every caller's checks fail. So places are capped in total,
// and for each counter, so that one caller cannot take them all.
package hold

import (
	"context"
	"sync"
	"time"
)

// replyTime is kept free before a caller's deadline, for the answer to reach it.
const replyTime = 10 * time.Millisecond

// Room has a fixed number of places.
type Room struct {
	total, perKey int
	released      chan struct{}

	mu     sync.Mutex
	closed bool
	held   int
	byKey  map[string]int
}

// New returns a room with so many places in all, and for one counter.
func New(total, perKey int) *Room {
	return &Room{total: total, perKey: perKey, released: make(chan struct{}), byKey: map[string]int{}}
}

// Held returns the number of places in use.
func (r *Room) Held() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.held
}

// Release is for shutdown. The waiting calls, which have been charged, go ahead
// at once, and no more places are given.
func (r *Room) Release() {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.closed {
		r.closed = true
		close(r.released)
	}
}

// Place is one call's claim on a room. It is a ratelimit.Holder, and costs
// nothing until Hold is called.
type Place struct {
	room *Room
	key  string
	held bool
}

// Place returns a claim that holds nothing yet.
func (r *Room) Place() Place { return Place{room: r} }

// Hold takes a place for a call that this counter delays, if there is one.
func (p *Place) Hold(counter string) bool {
	if p.held {
		return true
	}
	r := p.room
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.closed || r.held >= r.total || r.byKey[counter] >= r.perKey {
		return false
	}
	r.held++
	r.byKey[counter]++
	p.key, p.held = counter, true
	return true
}

// Free gives the place back, if one was taken.
func (p *Place) Free() {
	if !p.held {
		return
	}
	r := p.room
	r.mu.Lock()
	defer r.mu.Unlock()
	r.held--
	if r.byKey[p.key]--; r.byKey[p.key] == 0 {
		delete(r.byKey, p.key)
	}
	p.key, p.held = "", false
}

// Wait returns nil after the delay or at [Room.Release], and ctx's error if the
// caller hangs up first. The time that the store took can push a delay that
// fitted past the [Deadline]; it then ends there, since it has been paid for.
func (p *Place) Wait(ctx context.Context, delay time.Duration) error {
	if deadline := Deadline(ctx); !deadline.IsZero() {
		delay = min(delay, time.Until(deadline))
	}
	timer := time.NewTimer(delay)
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-p.room.released:
	case <-ctx.Done():
	}
	return ctx.Err()
}

// Deadline returns when a delay must be over for this call, or the zero time.
func Deadline(ctx context.Context) time.Time {
	if deadline, ok := ctx.Deadline(); ok {
		return deadline.Add(-replyTime)
	}
	return time.Time{}
}
