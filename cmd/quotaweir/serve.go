package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"runtime/debug"
	"slices"
	"strconv"
	"time"

	"github.com/alecthomas/kong"

	"github.com/quotaweir/quotaweir/internal/console"
	"github.com/quotaweir/quotaweir/internal/telemetry"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/ratelimit"
	"github.com/quotaweir/quotaweir/server"
	"github.com/quotaweir/quotaweir/store"
	"github.com/quotaweir/quotaweir/store/redis"
)

type serveCmd struct {
	Policy []string `required:"" placeholder:"PATH" help:"A policy file, or a folder of them. May repeat."`
	GRPC   string   `name:"grpc" default:"127.0.0.1:8081" help:"Address for gRPC: host:port, or unix:// and a path."`
	HTTP   string   `name:"http" default:"127.0.0.1:8080" help:"Address for JSON, probes and metrics."`
	Public string   `placeholder:"ADDR" help:"Address for only the console and tenants' routes: the one to expose. Unset: none."`

	Store  storeFlags  `embed:"" group:"Store"`
	Auth   authFlags   `embed:"" group:"Authentication"`
	Ledger ledgerFlags `embed:"" group:"Ledger"`

	MaxHeld          int           `group:"Load and shutdown" default:"${max_held}" help:"Most Envoy calls that may wait out a delay. Keep it below Envoy's circuit breaker."`
	MaxHeldPerKey    int           `group:"Load and shutdown" placeholder:"N" help:"Most of those for one counter. Unset: an eighth of --max-held."`
	MaxInFlight      int           `group:"Load and shutdown" default:"${max_in_flight}" help:"Most calls being worked on. More are refused at once."`
	BodyBudget       int           `group:"Load and shutdown" default:"${body_budget}" help:"MiB that the large bodies in hand share, on each port."`
	MaxConnectionAge time.Duration `group:"Load and shutdown" placeholder:"DURATION" help:"Ask gRPC clients to reconnect after this long. Unset: never."`
	Drain            time.Duration `group:"Load and shutdown" default:"5s" help:"How long to go on serving after readiness is withdrawn."`
	ShutdownTimeout  time.Duration `group:"Load and shutdown" default:"${shutdown_timeout}" help:"How long calls then get to finish."`

	LogLevel   slog.Level `group:"Logs and profiles" default:"info" help:"One of debug, info, warn and error."`
	LogDenials int        `group:"Logs and profiles" default:"5" help:"Most denials to log in a second."`
	Pprof      string     `group:"Logs and profiles" placeholder:"ADDRESS" help:"Serve Go's profiles on this loopback address."`

	tree server.TreeOptions // set when run as ratelimit
}

var serveDefaults = kong.Vars{
	"max_held":            strconv.Itoa(server.DefaultMaxHeld),
	"max_in_flight":       strconv.Itoa(defaultBudgets.inFlight),
	"body_budget":         strconv.Itoa(defaultBudgets.bodyMiB),
	"shutdown_timeout":    server.DefaultShutdownTimeout.String(),
	"store_timeout":       redis.DefaultTimeout.String(),
	"memory_max_counters": strconv.Itoa(defaultBudgets.counters),
}

// process is the parts of a server, as they are put together.
type process struct {
	// ctx outlasts the signal to stop: the drain still needs what runs on it.
	ctx     context.Context
	log     *slog.Logger
	store   store.Store
	options server.Options
	stops   []func()
}

// onStop adds to what happens after the ports have closed, last added first.
func (p *process) onStop(stop func()) { p.stops = append(p.stops, stop) }

// background runs a job until its turn to stop, and then waits for it.
func (p *process) background(job func(context.Context)) {
	ctx, cancel := context.WithCancel(p.ctx)
	done := make(chan struct{})
	go func() {
		defer close(done)
		job(ctx)
	}()
	p.onStop(func() {
		cancel()
		<-done
	})
}

func (c *serveCmd) Run(signalled context.Context, std streams) error {
	if err := c.checkNumbers(); err != nil {
		return err
	}
	set, err := policy.Load(c.Policy...)
	if err != nil {
		return err
	}
	tuneGC()
	ctx, cancel := context.WithCancel(context.WithoutCancel(signalled))
	defer cancel()
	p := &process{ctx: ctx, log: slog.New(slog.NewJSONHandler(std.err, &slog.HandlerOptions{Level: c.LogLevel}))}
	limitMemory(p.log, containerLimit)
	defer func() {
		for _, stop := range slices.Backward(p.stops) {
			stop()
		}
	}()
	if err := c.assemble(p, set); err != nil {
		return err
	}
	s, err := server.New(p.options)
	if err != nil {
		return err
	}
	debug.FreeOSMemory() // an idle process would keep what loading the policy took
	return s.Serve(signalled)
}

func (c *serveCmd) checkNumbers() error {
	atLeast := func(flag string, least, value int) error {
		if value < least {
			return fmt.Errorf("--%s is %d: it must be at least %d", flag, value, least)
		}
		return nil
	}
	err := errors.Join(
		atLeast("max-held", 1, c.MaxHeld), atLeast("max-held-per-key", 0, c.MaxHeldPerKey), atLeast("max-in-flight", 1, c.MaxInFlight),
		atLeast("memory-max-counters", 1, c.Store.MemoryMaxCounters), atLeast("log-denials", 0, c.LogDenials),
	)
	switch {
	case c.GRPC == "" || c.HTTP == "":
		return errors.New("--grpc and --http need an address; port 0 picks a free one")
	case c.BodyBudget < leastBodyBudget || c.BodyBudget > mostBodyBudget:
		return fmt.Errorf("--body-budget is %d: it is in MiB, from %d to %d", c.BodyBudget, leastBodyBudget, mostBodyBudget)
	case c.Drain < 0 || c.MaxConnectionAge < 0:
		return errors.New("--drain and --max-connection-age cannot be negative")
	case c.ShutdownTimeout <= 0 || c.Store.StoreTimeout <= 0:
		return errors.New("--shutdown-timeout and --store-timeout must be above 0")
	}
	return err
}

// assemble fills in p.options.
func (c *serveCmd) assemble(p *process, set *policy.Set) error {
	p.options = server.Options{
		Logger: p.log, GRPC: c.GRPC, HTTP: c.HTTP, Public: c.Public, Info: server.Info{Version: buildVersion()}, Tree: c.tree,
		MaxHeld: c.MaxHeld, MaxHeldPerKey: c.MaxHeldPerKey, MaxInFlight: c.MaxInFlight, BodyBudget: c.BodyBudget * mib,
		MaxConnectionAge: c.MaxConnectionAge, Drain: c.Drain, ShutdownTimeout: c.ShutdownTimeout,
	}
	if err := c.Auth.apply(p.ctx, p.log, &p.options); err != nil {
		return err
	}
	if c.Pprof != "" {
		if err := servePprof(p.ctx, p.log, c.Pprof); err != nil {
			return err
		}
	}
	if err := c.startEngine(p, set); err != nil {
		return err
	}
	if err := c.startTelemetry(p); err != nil {
		return err
	}
	if err := c.Ledger.start(p); err != nil {
		return err
	}
	p.options.Extensions = append(p.options.Extensions, server.Extension{Handlers: console.Handlers(), Public: true})
	keeper := keepCatalogs(p, set)
	p.background(func(ctx context.Context) { c.watchPolicy(ctx, p, set, keeper) })
	logPolicy(p.log, "loaded the policy", set)
	return nil
}

func (c *serveCmd) startEngine(p *process, set *policy.Set) error {
	if err := c.Store.checkSalt(set); err != nil {
		return err
	}
	// Read once: a new salt would start every private counter again.
	salt, err := secret{"key-salt", c.Store.KeySalt, c.Store.KeySaltFile}.read()
	if err != nil {
		return err
	}
	if err := c.Store.open(p); err != nil {
		return err
	}
	engine, err := ratelimit.New(set, p.store, ratelimit.Options{KeySalt: []byte(salt), RememberDenials: c.Store.shared(), Logger: p.log})
	if err != nil {
		return err
	}
	// The first request should see custom sizes and tenants, but a store that is down or hung must not stop the start.
	ctx, cancel := context.WithTimeout(p.ctx, 3*time.Second)
	defer cancel()
	if err := engine.Sync(ctx); engine.Ready() != nil {
		p.log.Info("starting, but not ready yet", "cause", engine.Ready())
	} else if err != nil {
		p.log.Warn("starting without the store: on_store_error decides until it answers", "error", err)
	}
	p.background(engine.Run)
	p.options.Engine = engine
	return nil
}

func (c *serveCmd) startTelemetry(p *process) error {
	engine := p.options.Engine
	telemetry.LogSDK(p.log)
	t, err := telemetry.New(p.ctx, telemetry.Options{
		Version: buildVersion(), Policy: engine.Policy, Redact: engine.Redact, Logger: p.log, DenialsPerSecond: c.LogDenials,
	})
	if err != nil {
		return err
	}
	p.onStop(func() {
		ctx, cancel := context.WithTimeout(p.ctx, 3*time.Second)
		defer cancel()
		if err := t.Close(ctx); err != nil {
			p.log.Warn("could not flush telemetry", "error", err)
		}
	})
	c.Store.observe(t, p.store)
	p.options.Telemetry = t
	return nil
}
