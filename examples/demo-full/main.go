// Command demo-full starts Envoy, Redis, PostgreSQL and quotaweir, sends the
// traffic of a few sample tenants, and prints the console's address. Run it
// with `make demo-full`.
package main

import (
	"context"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"syscall"
	"time"
)

func main() {
	lifetime := flag.Duration("for", time.Hour, "how long to stay up")
	quiet := flag.Bool("quiet", false, "send no traffic after the first round")
	flag.Parse()
	if err := run(*lifetime, *quiet); err != nil {
		fmt.Fprintln(os.Stderr, "demo-full:", err)
		os.Exit(1)
	}
}

func run(lifetime time.Duration, quiet bool) error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	ctx, cancel := context.WithTimeout(ctx, lifetime)
	defer cancel()

	s := new(stack)
	defer s.stop()
	if err := s.start(); err != nil {
		return err
	}
	tenants, err := s.enrol(ctx)
	if err != nil {
		return err
	}
	for _, t := range tenants {
		if err := s.reportJobs(ctx, t); err != nil {
			return err
		}
	}
	const firstRound = 200
	for i := range firstRound {
		if err := s.visit(ctx, tenants, i); err != nil {
			return err
		}
	}

	fmt.Printf("Console:       %s/console/\nAdmin token:   %s\nTenant token:  %s\nEnvoy:         %s\n",
		s.quotaweir.URL, s.adminToken, tenants[0].token, s.envoy.URL)
	fmt.Printf("Access key:    %s\nFor tenants:   http://%s/console/\n\n", tenants[0].key, s.public)
	fmt.Printf("The last two secrets are those of the tenant %s. Stop with Ctrl-C; it stops by itself after %v.\n", tenants[0].id, lifetime)
	if !quiet {
		err = s.keepVisiting(ctx, tenants, firstRound)
	}
	if err == nil {
		<-ctx.Done()
	}
	return err
}
