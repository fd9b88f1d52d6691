// Package extproc serves Envoy's external processing API. One call lasts as long
// as one HTTP request, so it can reserve an estimate, rewrite the body's model,
// read real usage from the response, and hold slots until the response ends.
package extproc

import (
	"context"
	"errors"
	"io"
	"sync"
	"sync/atomic"

	extprocv3 "github.com/envoyproxy/go-control-plane/envoy/service/ext_proc/v3"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/quotaweir/quotaweir/internal/telemetry"
	"github.com/quotaweir/quotaweir/server/internal/gate"
)

// Server is the ext_proc service.
type Server struct {
	extprocv3.UnimplementedExternalProcessorServer
	gate *gate.Gate

	released chan struct{}
	release  sync.Once
	// work counts open calls, and the settlements that outlive them.
	work counter
	// unread counts the answers that ended without usage that could be read.
	unread atomic.Int64
}

// Register adds the service to a gRPC server, which must use wire.Codec.
func Register(reg grpc.ServiceRegistrar, g *gate.Gate) *Server {
	s := &Server{gate: g, released: make(chan struct{})}
	g.Telemetry.Observe("llm_unread_answers", "Answers of LLMs that kept their estimates, for want of usage that could be read.",
		telemetry.Counter, func() float64 { return float64(s.unread.Load()) })
	extprocv3.RegisterExternalProcessorServer(reg, s)
	return s
}

// Release is for a shutdown that can wait no longer. Open calls end well, which
// makes Envoy carry their responses on unmetered; to cut the calls off would
// cut off the responses. Their estimates stay.
func (s *Server) Release() { s.release.Do(func() { close(s.released) }) }

// Wait returns when no call is open and every settlement is done, or with ctx's error.
func (s *Server) Wait(ctx context.Context) error { return s.work.wait(ctx) }

// Process serves one HTTP request and its response.
func (s *Server) Process(stream extprocv3.ExternalProcessor_ProcessServer) error {
	s.work.add(1)
	defer s.work.add(-1)
	ctx, cancel := context.WithCancelCause(stream.Context())
	defer cancel(nil)
	x := &exchange{server: s, stream: stream}
	defer x.close(ctx)

	arrivals, released, leaving := x.receive(ctx, cancel), s.released, false
	for !x.done {
		select {
		case a := <-arrivals:
			if err := x.handle(ctx, a); err != nil {
				return err
			}
		case <-released:
			released, leaving = nil, true
		case <-ctx.Done():
			if err := context.Cause(ctx); !errors.Is(err, io.EOF) {
				return err
			}
			return nil
		}
		if leaving && !x.done && x.decision == nil {
			// To end well would let the request pass undecided.
			return status.Error(codes.Unavailable, "shutting down")
		}
		if leaving && !x.done && !x.needed() {
			x.done, x.left = true, true
		}
	}
	return nil
}

// counter is a sync.WaitGroup that may grow during a wait, and whose wait can be given up.
type counter struct {
	mu   sync.Mutex
	n    int
	idle chan struct{} // set while someone waits
}

func (c *counter) add(delta int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.n += delta; c.n == 0 && c.idle != nil {
		close(c.idle)
		c.idle = nil
	}
}

func (c *counter) wait(ctx context.Context) error {
	c.mu.Lock()
	if c.n > 0 && c.idle == nil {
		c.idle = make(chan struct{})
	}
	idle := c.idle
	c.mu.Unlock()
	if idle == nil {
		return nil
	}
	select {
	case <-idle:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
