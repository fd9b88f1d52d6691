package server

import (
	"context"
	"time"
)

// lastSettlements is the time given to settle the calls that a shutdown cut off.
const lastSettlements = time.Second

// drainExtProc lets LLM responses be metered to their end for most of the
// shutdown timeout, and then lets them run on without us. Call what it returns
// once gRPC has stopped: it waits for the settlements.
func (s *Server) drainExtProc() (finish func()) {
	if s.extProc == nil {
		return func() {}
	}
	release := time.AfterFunc(s.opts.ShutdownTimeout/5*4, s.extProc.Release)
	ctx, cancel := context.WithTimeout(context.Background(), s.opts.ShutdownTimeout+lastSettlements)
	return func() {
		defer cancel()
		defer release.Stop()
		if s.extProc.Wait(ctx) != nil {
			s.log.Warn("stopped before every response was settled: their estimates stay")
		}
	}
}
