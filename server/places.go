package server

import (
	"container/list"
	"sync"
	"sync/atomic"
	"time"
)

// slowBody is how long a body may take before a call that finds no place can have its place.
const slowBody = time.Second

// places are for calls in flight. A small body takes nothing of the budget,
// but it takes a place, which a stalled sender must not keep from others.
type places struct {
	most  int64
	taken atomic.Int64

	mu      sync.Mutex
	reading list.List // of *arrival, oldest first
}

// arrival is a call whose body is being read.
type arrival struct {
	since time.Time
	// cut ends the read, and reports whether it could.
	cut    func() bool
	wasCut bool
}

func (p *places) leave() { p.taken.Add(-1) }

// crowded reports whether more than half are taken.
func (p *places) crowded() bool { return p.taken.Load() > p.most/2 }

// await notes a call that can be cut off until done is called, which reports whether it was.
func (p *places) await(cut func() bool) (done func() bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	a := &arrival{since: time.Now(), cut: cut}
	element := p.reading.PushBack(a)
	return func() bool {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.reading.Remove(element)
		return a.wasCut
	}
}

// cutSlowest ends the oldest read if it is slow, and reports whether it did.
func (p *places) cutSlowest() bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	oldest := p.reading.Front()
	if oldest == nil || time.Since(oldest.Value.(*arrival).since) < slowBody {
		return false
	}
	a := p.reading.Remove(oldest).(*arrival)
	a.wasCut = a.cut()
	return a.wasCut
}
