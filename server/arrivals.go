package server

import (
	"container/list"
	"net/http"
	"sync"
	"time"
)

// slowBody is how long a body may take before a request that finds no place can have its place.
const slowBody = time.Second

// arrivals are a listener's requests whose bodies are being read. A small body takes
// nothing of the budget, but a place in flight, which a stalled sender must not keep from others.
type arrivals struct {
	mu      sync.Mutex
	reading list.List // oldest first
}

type arrival struct {
	since time.Time
	w     http.ResponseWriter
}

// add notes a request until done is called.
func (a *arrivals) add(w http.ResponseWriter) (done func()) {
	a.mu.Lock()
	defer a.mu.Unlock()
	place := a.reading.PushBack(arrival{time.Now(), w})
	return func() {
		a.mu.Lock()
		defer a.mu.Unlock()
		a.reading.Remove(place)
	}
}

// cutSlowest ends the oldest read if it is slow, and reports whether it did.
func (a *arrivals) cutSlowest() bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	oldest := a.reading.Front()
	if oldest == nil || time.Since(oldest.Value.(arrival).since) < slowBody {
		return false
	}
	w := a.reading.Remove(oldest).(arrival).w
	return http.NewResponseController(w).SetReadDeadline(time.Now().Add(-time.Second)) == nil
}
