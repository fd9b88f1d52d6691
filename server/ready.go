package server

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"time"

	"google.golang.org/grpc/health/grpc_health_v1"
)

// healthInterval is how far gRPC's health, which is pushed, may lag readiness.
const healthInterval = 250 * time.Millisecond

var errDraining = errors.New("draining")

// ready says why the server should get no traffic, or returns nil. Every probe of readiness asks it.
func (s *Server) ready() error {
	if s.draining.Load() {
		return errDraining
	}
	return s.opts.Engine.Ready()
}

func (s *Server) serveReady(w http.ResponseWriter, _ *http.Request) {
	if err := s.ready(); err != nil {
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
		return
	}
	fmt.Fprintln(w, "ready")
}

// serveHealthcheck is readiness as envoyproxy/ratelimit words it.
func (s *Server) serveHealthcheck(w http.ResponseWriter, _ *http.Request) {
	if s.ready() != nil {
		w.WriteHeader(http.StatusInternalServerError)
		return
	}
	_, _ = io.WriteString(w, "OK") // the prober may have left
}

func (s *Server) showHealth() {
	status := grpc_health_v1.HealthCheckResponse_SERVING
	if s.ready() != nil {
		status = grpc_health_v1.HealthCheckResponse_NOT_SERVING
	}
	for _, name := range s.healthNames {
		s.health.SetServingStatus(name, status)
	}
}

func (s *Server) followReadiness() {
	ticker := time.NewTicker(healthInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			if !s.draining.Load() { // the drain has said so itself
				s.showHealth()
			}
		case <-s.stopping.Done():
			return
		}
	}
}
