package main

import (
	"log/slog"
	"math"
	"os"
	"runtime/debug"

	"github.com/KimMachineGun/automemlimit/memlimit"

	"github.com/quotaweir/quotaweir/server"
	"github.com/quotaweir/quotaweir/store/memory"
)

const (
	mib = 1 << 20
	// leastBodyBudget, in MiB, has room for the largest piece of a response that Envoy sends.
	leastBodyBudget = 4
	mostBodyBudget  = 2047 // in bytes, it fits any int
)

// containerLimit is the memory limit of the process's cgroup, or math.MaxInt64.
var containerLimit = readContainerLimit()

func readContainerLimit() int64 {
	limit, err := memlimit.FromCgroup()
	if err != nil || limit == 0 || limit > math.MaxInt64/2 {
		return math.MaxInt64
	}
	return int64(limit)
}

// budgets are the defaults of the flags that bound memory.
type budgets struct{ bodyMiB, inFlight, counters int }

// budgetsWithin shares out a memory limit, and never raises a default.
func budgetsWithin(limit int64) budgets {
	share := func(bytesEach int64, least, most int) int {
		return int(min(max(limit/bytesEach, int64(least)), int64(most)))
	}
	return budgets{
		// An eighth: half of a budget is worked on at a time, in up to four copies.
		bodyMiB: share(8*mib, leastBodyBudget, server.DefaultBodyBudget/mib),
		// No fewer than Envoy's circuit breaker lets through.
		inFlight: share(128<<10, 1024, server.DefaultMaxInFlight),
		// About two fifths.
		counters: share(640, 10_000, memory.DefaultMaxCounters),
	}
}

// defaultBudgets go by the container's limit, or by GOMEMLIMIT if that is lower.
var defaultBudgets = budgetsWithin(min(containerLimit, debug.SetMemoryLimit(-1)))

// limitMemory has Go collect harder as the process nears its container's limit, unless GOMEMLIMIT says otherwise.
func limitMemory(log *slog.Logger, container int64) {
	if container == math.MaxInt64 || os.Getenv("GOMEMLIMIT") != "" {
		return
	}
	// The rest is for the program's code and the sockets' buffers, which Go does not count.
	soft := container - max(container/10, min(container/4, 32*mib))
	debug.SetMemoryLimit(soft)
	log.Info("sized for the container's memory limit", "limit_bytes", container, "gomemlimit_bytes", soft)
}
