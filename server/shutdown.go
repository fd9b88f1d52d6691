package server

import (
	"context"
	"sync"
	"time"
)

// drain tells balancers to leave, and serves those that have not heard yet.
func (s *Server) drain() {
	s.draining.Store(true)
	for _, l := range s.listeners {
		l.drain()
	}
	s.log.Info("draining", "seconds", s.opts.Drain.Seconds())
	time.Sleep(s.opts.Drain)
}

// shutDown undoes as much as build has done.
func (s *Server) shutDown() {
	s.stop()
	s.room.Release()
	settled := s.drainExtProc()
	ctx, cancel := context.WithTimeout(context.Background(), s.opts.ShutdownTimeout)
	defer cancel()
	var ports sync.WaitGroup
	for _, l := range s.listeners {
		ports.Go(func() { l.stop(ctx) })
	}
	ports.Wait()
	if ctx.Err() != nil {
		s.log.Warn("ended calls that did not finish in time", "seconds", s.opts.ShutdownTimeout.Seconds())
	}
	settled()
	for _, l := range s.listeners {
		if l.socket != nil {
			_ = l.socket.Close() // already closed if it was served
		}
	}
	if s.closeTelemetry != nil {
		ctx, cancel := context.WithTimeout(context.Background(), 3*time.Second)
		defer cancel()
		if err := s.closeTelemetry(ctx); err != nil {
			s.log.Warn("could not flush telemetry", "error", err)
		}
	}
}
