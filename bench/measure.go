package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os/exec"
	"strconv"
	"strings"
	"time"
)

// errVoid marks a run that does not count.
var errVoid = errors.New("the run does not count")

// result is one run: rlsload's report, and what was seen around it.
type result struct {
	PerSecond float64 `json:"per_second"`
	OK        int64   `json:"ok"`
	OverLimit int64   `json:"over_limit"`
	Errors    int64   `json:"errors"`
	P50       float64 `json:"p50_ms"`
	P99       float64 `json:"p99_ms"`
	CPU       float64 `json:"cpu_us_per_decision"`

	idleMB, peakMB  float64
	scriptCalls     float64 // a decision
	bytesPerCounter float64
}

// measure starts a fresh server, loads it, and checks what it counted.
func (b *bench) measure(ctx context.Context, e *entrant) (result, error) {
	hour := time.Now().Truncate(time.Hour)
	s, err := b.start(e)
	if err != nil {
		return result{}, err
	}
	defer b.stop(s)
	before, err := b.counted(ctx, e, s)
	if err != nil {
		return result{}, err
	}
	r, admitted, err := b.load(ctx, e, s)
	if err != nil {
		return r, err
	}
	after, err := b.counted(ctx, e, s)
	if err != nil {
		return r, err
	}
	if !time.Now().Truncate(time.Hour).Equal(hour) {
		return r, fmt.Errorf("%w: an hourly window ended during it", errVoid)
	}
	for i, limit := range e.descriptors {
		if held := after[i] - before[i]; held != admitted && e.kind != idle {
			return r, fmt.Errorf("%w: %d were admitted, but the limit %s holds %d", errVoid, admitted, limit, held)
		}
	}
	return r, nil
}

// load fills, warms up and measures. It returns how many requests were admitted in all.
func (b *bench) load(ctx context.Context, e *entrant, s *server) (r result, admitted int64, err error) {
	var idleMB, bytesPerCounter float64
	if e.kind != peer { // which may have been under load already
		idleMB = residentMB(s.pid, "VmRSS")
	}
	send := func(args ...string) {
		if err == nil {
			r, err = b.runLoad(ctx, e, s, args)
			admitted += r.OK
		}
	}
	if e.fill {
		empty := b.redis.number(ctx, "memory", "used_memory:")
		send("-sweep", "-d", "10m")
		bytesPerCounter = (b.redis.number(ctx, "memory", "used_memory:") - empty) / float64(e.keys)
	}
	send("-d", (b.duration / 5).String())
	for tries := 0; e.spend && err == nil && r.OverLimit <= r.OK; tries++ {
		if send("-d", (b.duration / 5).String()); tries == 1000 {
			err = errors.New("the quota is never spent")
		}
	}
	calls := b.redis.scriptCalls(ctx)
	send("-d", b.duration.String())
	if err != nil {
		return r, 0, err
	}
	if e.kind == onRedis {
		r.scriptCalls = (b.redis.scriptCalls(ctx) - calls) / float64(r.OK+r.OverLimit)
	}
	r.idleMB, r.peakMB, r.bytesPerCounter = idleMB, residentMB(s.pid, "VmHWM"), bytesPerCounter
	return r, admitted, nil
}

func (b *bench) runLoad(ctx context.Context, e *entrant, s *server, args []string) (r result, err error) {
	pids := strconv.Itoa(s.pid)
	if e.kind == onRedis || e.kind == peer {
		pids += "," + strconv.Itoa(b.redis.pid)
	}
	cmd := exec.CommandContext(ctx, b.rlsload, append(args, "-addr", s.addr, "-pids", pids, "-api", e.api,
		"-descriptors", strings.Join(e.descriptors, ","), "-keys", strconv.Itoa(e.keys), "-inflight", strconv.Itoa(e.inflight))...)
	out, err := cmd.CombinedOutput()
	if err != nil {
		return r, fmt.Errorf("rlsload: %w: %s", err, out)
	}
	if err = json.Unmarshal(out, &r); err == nil && r.Errors > 0 {
		err = fmt.Errorf("%w: %d calls failed", errVoid, r.Errors)
	}
	return r, err
}

// counted returns what the server has counted so far under each descriptor's limit.
func (b *bench) counted(ctx context.Context, e *entrant, s *server) (totals []int64, err error) {
	if s.url != "" {
		degraded, err := s.metric(ctx, "quotaweir_degraded_decisions_total{", "")
		if err != nil {
			return nil, err
		}
		if degraded > 0 {
			return nil, fmt.Errorf("%w: %d answers were degraded", errVoid, degraded)
		}
	}
	totals = make([]int64, len(e.descriptors))
	for i, limit := range e.descriptors {
		switch e.kind {
		case onRedis:
			totals[i], err = b.redis.held(ctx, s.prefix, limit)
		case peer:
			totals[i], err = b.redis.heldByPeer(ctx, limit)
		case inMemory: // it cannot be read from outside
			totals[i], err = s.metric(ctx, "quotaweir_limit_checks_total{", `limit="`+limit+`"`)
		case idle:
		}
		if err != nil {
			return nil, err
		}
	}
	return totals, nil
}
