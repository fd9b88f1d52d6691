package main

import (
	"encoding/xml"
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/internal/testbed/launch"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

// This proves that runs pass their own checks. Its figures mean nothing.
func TestScenariosRunAndAreCounted(t *testing.T) {
	testenv.Need(t, "redis-server")
	svg := filepath.Join(t.TempDir(), "plot.svg")
	var out, progress strings.Builder
	args := strings.Fields("-scenarios three,memory,flood,apis,keys -runs 1 -d 250ms -many-keys 100 -store-timeout 10s -plot " + svg)
	if err := run(t.Context(), args, &out, &progress); err != nil {
		t.Fatalf("%v\n%s", err, &progress)
	}
	for _, row := range []string{"Three limits", "flood", "quotaweir / idle server", "ext_authz / RLS", "CheckQuota / RLS", "100 keys / 10,000 keys"} {
		if !strings.Contains(out.String(), row) {
			t.Errorf("no %q in:\n%s", row, &out)
		}
	}
	var drawn struct {
		Bars []struct{} `xml:"rect"`
	}
	text, err := os.ReadFile(svg)
	if err = errors.Join(err, xml.Unmarshal(text, &drawn)); err != nil || len(drawn.Bars) != 1+9*len(panels) {
		t.Errorf("the plot has %d rectangles: %v", len(drawn.Bars), err)
	}
}

func TestAServerThatAdmitsWithoutCountingIsVoid(t *testing.T) {
	b := &bench{settings: settings{duration: 250 * time.Millisecond}, progress: io.Discard}
	var err error
	if b.rlsload, err = launch.Build("./bench/rlsload"); err != nil {
		t.Fatal(err)
	}
	full := testenv.StartRedis(t)
	full.Do("CONFIG", "SET", "maxmemory", "1") // no counter can be made, so on_store_error admits
	if b.redis, err = openRedis(t.Context(), full.Addr); err != nil {
		t.Fatal(err)
	}
	defer b.redis.close()
	l := load{api: "rls", descriptors: []string{"user"}, keys: 10, inflight: 8}
	elsewhere := testenv.StartQuotaweir(t, "--policy", "bench.yaml")
	testenv.AwayFromTheHour(t)

	for cause, e := range map[string]*entrant{
		"degraded": {kind: onRedis, load: l},
		"holds 0":  {kind: peer, load: l, addr: elsewhere.GRPC, pid: elsewhere.PID()},
	} {
		if _, err := b.measure(t.Context(), e); !errors.Is(err, errVoid) || !strings.Contains(err.Error(), cause) {
			t.Errorf("want a void run (%s), got %v", cause, err)
		}
	}
}

func TestBadFlags(t *testing.T) {
	for args, cause := range map[string]string{
		"-scenarios fastest":          "unknown scenario",
		"-peer 127.0.0.1:1/1":         "needs -redis",
		"-peer nowhere -redis absent": "name=address/pid",
		"-runs 0":                     "at least 1",
	} {
		if err := run(t.Context(), strings.Fields(args), io.Discard, io.Discard); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%s: got %v", args, err)
		}
	}
}

func TestMedian(t *testing.T) {
	e := entrant{runs: []result{{PerSecond: 9, CPU: 2}, {PerSecond: 1, CPU: 30}, {PerSecond: 4, CPU: 1}}}
	if m := e.median(); m.PerSecond != 4 || m.CPU != 2 {
		t.Errorf("got %+v", m)
	}
	if e.runs = e.runs[:2]; e.median().PerSecond != 5 {
		t.Errorf("got %+v", e.median())
	}
}
