// Package grpctune has the gRPC settings that matter for speed. The server and
// the benchmark's idle server share them, so that the two compare fairly.
package grpctune

import "google.golang.org/grpc"

// Options returns the settings.
func Options() []grpc.ServerOption {
	return []grpc.ServerOption{
		// Workers keep their grown stacks; a new goroutine grows one for each call.
		// When all are busy, as with held calls, grpc-go starts goroutines anyway.
		grpc.NumStreamWorkers(256),
		// Fixed windows turn off bandwidth estimation, and the pings that it sends.
		// A stream's is all that a message can take of our memory before it is asked for.
		grpc.StaticStreamWindowSize(64 << 10),
		grpc.StaticConnWindowSize(16 << 20),
	}
}
