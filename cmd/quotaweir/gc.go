package main

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

// gcHeadroom is how much garbage may pile up between collections of a small heap.
const gcHeadroom = 40 << 20

// tuneGC collects seldom while the heap is small, as it is with Redis, where Go's
// default would collect dozens of times a second. A fixed high GOGC would multiply
// a large memory store too, so it is set anew after each collection.
func tuneGC() {
	if os.Getenv("GOGC") == "" {
		retuneGC(0)
	}
}

func retuneGC(current int) {
	samples := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/gc/scan/stack:bytes"}}
	metrics.Read(samples)
	percent := gcPercent(samples[0].Value.Uint64() + samples[1].Value.Uint64())
	if percent != current {
		debug.SetGCPercent(percent)
	}
	// Nothing refers to this object, so its cleanup runs after the next collection.
	runtime.AddCleanup(new(*byte), retuneGC, percent)
}

// gcPercent moves in steps of 50, because each change stops the world.
func gcPercent(live uint64) int {
	return int(min(max(gcHeadroom*100/max(live, 1), 100), 800)) / 50 * 50
}
