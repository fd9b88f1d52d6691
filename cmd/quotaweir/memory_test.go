package main

import (
	"log/slog"
	"math"
	"os"
	"os/exec"
	"runtime/debug"
	"strings"
	"testing"

	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

func TestBudgetsFollowTheMemoryLimit(t *testing.T) {
	for limit, want := range map[int64]budgets{
		math.MaxInt64: {96, 10_000, 2_000_000},
		4096 * mib:    {96, 10_000, 2_000_000},
		256 * mib:     {32, 2048, 419_430},
		mib:           {4, 1024, 10_000},
	} {
		if got := budgetsWithin(limit); got != want {
			t.Errorf("within %d bytes: %+v, want %+v", limit, got, want)
		}
	}
	help := exec.CommandContext(t.Context(), testenv.Binary(t), "serve", "--help")
	help.Env = append(os.Environ(), "GOMEMLIMIT=256MiB")
	out, err := help.Output()
	for _, flag := range []string{"--body-budget=32", "--max-in-flight=2048", "--memory-max-counters=419430"} {
		if !strings.Contains(string(out), flag) {
			t.Errorf("under GOMEMLIMIT the help lacks %s: %v", flag, err)
		}
	}
}

func TestGosSoftLimitIsSetUnlessTheUserHas(t *testing.T) {
	defer debug.SetMemoryLimit(debug.SetMemoryLimit(-1))
	for _, c := range []struct {
		variable        string
		container, want int64
	}{
		{"", 1000 * mib, 900 * mib},
		{"", 128 * mib, 96 * mib},
		{"", math.MaxInt64, math.MaxInt64},
		{"off", 1000 * mib, math.MaxInt64},
	} {
		t.Setenv("GOMEMLIMIT", c.variable)
		debug.SetMemoryLimit(math.MaxInt64)
		if limitMemory(slog.New(slog.DiscardHandler), c.container); debug.SetMemoryLimit(-1) != c.want {
			t.Errorf("%+v: the limit is %d", c, debug.SetMemoryLimit(-1))
		}
	}
}
