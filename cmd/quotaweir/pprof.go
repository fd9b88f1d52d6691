package main

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/http/pprof"
	"time"
)

// servePprof serves Go's profiles until ctx ends. They have no authentication and
// tell much about the process, so only loopback will do.
func servePprof(ctx context.Context, log *slog.Logger, addr string) error {
	tcp, err := net.ResolveTCPAddr("tcp", addr)
	if err != nil {
		return fmt.Errorf("--pprof: %w", err)
	}
	if !tcp.IP.IsLoopback() {
		return fmt.Errorf("--pprof is %q: it must be on loopback, as 127.0.0.1:6060 is", addr)
	}
	listener, err := net.ListenTCP("tcp", tcp)
	if err != nil {
		return fmt.Errorf("--pprof: %w", err)
	}
	// Not /cmdline: secrets may have been given as flags.
	mux := http.NewServeMux()
	mux.HandleFunc("/debug/pprof/", pprof.Index)
	mux.HandleFunc("/debug/pprof/profile", pprof.Profile)
	mux.HandleFunc("/debug/pprof/symbol", pprof.Symbol)
	mux.HandleFunc("/debug/pprof/trace", pprof.Trace)
	profiles := &http.Server{Handler: mux, ReadHeaderTimeout: 10 * time.Second}
	context.AfterFunc(ctx, func() { _ = profiles.Close() })
	go func() { _ = profiles.Serve(listener) }()
	log.Info("serving profiles", "pprof", listener.Addr().String())
	return nil
}
