// Command bench measures quotaweir with rlsload, beside a server that does
// nothing and any peers that are already running. `make bench` runs it.
//
// The servers of a scenario take turns on one Redis, and each figure is the
// median of several runs. Failing open is fast too, so a run counts only if no
// answer was degraded and Redis holds exactly what was admitted.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"time"

	"github.com/quotaweir/quotaweir/internal/testbed/launch"
)

// settings are the flags.
type settings struct {
	scenarios, peers, redis, plot string
	runs, manyKeys                int
	duration, storeTimeout        time.Duration
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	err := run(ctx, os.Args[1:], os.Stdout, os.Stderr)
	stop()
	if err != nil && !errors.Is(err, flag.ErrHelp) {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func parseFlags(args []string) (s settings, err error) {
	flags := flag.NewFlagSet("bench", flag.ContinueOnError)
	flags.StringVar(&s.scenarios, "scenarios", "one", "comma-separated: "+scenarioNames+"; or all")
	flags.IntVar(&s.runs, "runs", 3, "runs of each server, of which the median is shown")
	flags.DurationVar(&s.duration, "d", 3*time.Second, "length of a run, after a fifth of that to warm up")
	flags.StringVar(&s.peers, "peer", "", "running envoyproxy/ratelimit servers, as name=address/pid, comma-separated")
	flags.StringVar(&s.redis, "redis", "", "loopback address of the peers' Redis; unset: start one")
	flags.StringVar(&s.plot, "plot", "", "write an SVG plot to this file")
	flags.IntVar(&s.manyKeys, "many-keys", 1_000_000, "live keys in the scenario keys")
	flags.DurationVar(&s.storeTimeout, "store-timeout", 0, "quotaweir's --store-timeout; unset: its default")
	switch err = flags.Parse(args); {
	case err != nil:
	case flags.NArg() > 0:
		err = fmt.Errorf("unexpected argument %q", flags.Arg(0))
	case s.runs < 1 || s.manyKeys < 1 || s.duration < 100*time.Millisecond || s.duration > 10*time.Minute:
		err = errors.New("-runs and -many-keys are at least 1, and -d is from 100ms to 10m")
	case s.peers != "" && s.redis == "":
		err = errors.New("-peer needs -redis, the address of the Redis that the peers use")
	}
	return s, err
}

// bench is what all runs share.
type bench struct {
	settings
	progress      io.Writer
	rlsload, idle string // paths
	folder        string // for generated policies
	redis         *redisServer
}

func run(ctx context.Context, args []string, out, progress io.Writer) error {
	s, err := parseFlags(args)
	if err != nil {
		return err
	}
	scenarios, err := chooseScenarios(s)
	if err != nil {
		return err
	}
	b := &bench{settings: s, progress: progress}
	if b.rlsload, err = launch.Build("./bench/rlsload"); err != nil {
		return err
	}
	if b.idle, err = launch.Build("./bench/idle"); err != nil {
		return err
	}
	if b.folder, err = os.MkdirTemp("", "quotaweir-bench"); err != nil {
		return err
	}
	defer os.RemoveAll(b.folder)
	if b.redis, err = openRedis(ctx, s.redis); err != nil {
		return err
	}
	defer b.redis.close()

	for i := range scenarios {
		if err := b.play(ctx, &scenarios[i]); err != nil {
			return errors.Join(err, printResults(out, s, scenarios[:i]))
		}
	}
	if err := printResults(out, s, scenarios); err != nil || s.plot == "" {
		return err
	}
	return os.WriteFile(s.plot, plot(scenarios), 0o644)
}

// play runs a scenario's entrants in turns, so that a drift in the machine's speed falls on all alike.
func (b *bench) play(ctx context.Context, s *scenario) error {
	const attempts = 3
	for round := range b.runs {
		for i := range s.entrants {
			e := &s.entrants[i]
			for attempt := 1; len(e.runs) == round; attempt++ {
				r, err := b.measure(ctx, e)
				switch {
				case err == nil:
					e.runs = append(e.runs, r)
					fmt.Fprintf(b.progress, "%s, run %d: %s: %.0f decisions/s\n", s.name, round+1, e.name, r.PerSecond)
				case errors.Is(err, errVoid) && attempt < attempts:
					e.void++
					fmt.Fprintf(b.progress, "%s: %s: %v\n", s.name, e.name, err)
				default:
					return fmt.Errorf("%s: %s: %w", s.name, e.name, err)
				}
			}
		}
	}
	return nil
}
