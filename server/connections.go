package server

import (
	"cmp"
	"container/list"
	"crypto/tls"
	"net"
	"net/http"
	"sync"
)

// connections caps those of an HTTP listener. One more closes the one that has gone longest
// without sending a request, since to turn the newest away would let idle strangers keep everyone out.
type connections struct {
	most int

	mu            sync.Mutex
	waiting, busy list.List // oldest first
	places        map[net.Conn]*list.Element
}

func newConnections(most int) *connections {
	return &connections{most: most, places: map[net.Conn]*list.Element{}}
}

// track is an [http.Server.ConnState].
func (c *connections) track(conn net.Conn, state http.ConnState) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if known := c.forget(conn); !known && state != http.StateNew {
		return
	}
	switch state {
	case http.StateNew, http.StateIdle:
		if len(c.places) >= c.most {
			c.closeOldest()
		}
		c.places[conn] = c.waiting.PushBack(conn)
	case http.StateActive:
		c.places[conn] = c.busy.PushBack(conn)
	case http.StateHijacked, http.StateClosed:
	}
}

func (c *connections) forget(conn net.Conn) (known bool) {
	place, known := c.places[conn]
	if known {
		c.waiting.Remove(place) // each does nothing if the place is in the other
		c.busy.Remove(place)
		delete(c.places, conn)
	}
	return known
}

func (c *connections) closeOldest() {
	oldest := cmp.Or(c.waiting.Front(), c.busy.Front()).Value.(net.Conn)
	c.forget(oldest)
	if secure, ok := oldest.(*tls.Conn); ok {
		oldest = secure.NetConn() // TLS would wait to say goodbye
	}
	_ = oldest.Close() // its own goroutine may have been first
}
