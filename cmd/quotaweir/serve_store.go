package main

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/quotaweir/quotaweir/internal/telemetry"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/store"
	"github.com/quotaweir/quotaweir/store/memory"
	"github.com/quotaweir/quotaweir/store/redis"
)

type storeFlags struct {
	Redis             string        `placeholder:"URL" help:"A redis://, rediss://, unix://, redis+cluster:// or redis+sentinel:// URL. Unset: count in memory."`
	RedisFile         string        `placeholder:"FILE" help:"File that holds --redis."`
	RedisPassword     string        `placeholder:"PASSWORD" help:"Replaces the password in the URL."`
	RedisPasswordFile string        `placeholder:"FILE" help:"File that holds --redis-password."`
	RedisPrefix       string        `placeholder:"TEXT" help:"Starts every key in Redis. Unset: the URL's, or qw:."`
	StoreTimeout      time.Duration `default:"${store_timeout}" help:"How long Redis has to answer before on_store_error decides."`
	KeySalt           string        `placeholder:"SECRET" help:"Salt for private attributes, the same on every replica. Needed for them with Redis."`
	KeySaltFile       string        `placeholder:"FILE" help:"File that holds --key-salt."`
	MemoryMaxCounters int           `default:"${memory_max_counters}" help:"Most counters in the memory store."`
}

// shared reports whether other replicas may use the same store.
func (f *storeFlags) shared() bool { return f.Redis != "" || f.RedisFile != "" }

// checkSalt refuses a policy whose private values each replica would hash its own way.
func (f *storeFlags) checkSalt(set *policy.Set) error {
	if !f.shared() || strings.TrimSpace(f.KeySalt) != "" || f.KeySaltFile != "" {
		return nil
	}
	for _, d := range set.Domains() {
		if len(d.Private) > 0 {
			return fmt.Errorf("domain %q has private attributes, so with Redis it needs --key-salt: a random secret, the same on every replica", d.Name)
		}
	}
	return nil
}

func (f *storeFlags) open(p *process) error {
	if !f.shared() {
		if f.RedisPassword+f.RedisPasswordFile != "" {
			return errors.New("--redis-password is set, but --redis is not")
		}
		counters := memory.New(memory.Options{MaxCounters: f.MemoryMaxCounters})
		p.store, p.options.Info.Store = counters, "memory"
		p.log.Info("counting in memory: for one replica, until it stops", "max_counters", f.MemoryMaxCounters)
		return nil
	}
	url, err := secret{"redis", f.Redis, f.RedisFile}.read()
	if err != nil {
		return err
	}
	password, err := secret{"redis-password", f.RedisPassword, f.RedisPasswordFile}.watch(p.ctx, p.log)
	if err != nil {
		return err
	}
	counters, err := redis.Open(redis.Options{URL: url, Password: password, Prefix: f.RedisPrefix, Timeout: f.StoreTimeout, Logger: p.log})
	if err != nil {
		return fmt.Errorf("--redis: %w", err)
	}
	p.onStop(func() { _ = counters.Close() })
	p.store, p.options.Info.Store = counters, "redis"
	p.options.Info.PingStore = func(ctx context.Context) error {
		if stats := counters.Stats(); stats.BreakerOpen && counters.Misconfigured() == nil {
			return fmt.Errorf("no answer from a primary: %s", stats.LastError)
		}
		_, err := counters.Get(ctx, store.Key{Name: "ping"})
		return err
	}
	return nil
}

func (f *storeFlags) observe(t *telemetry.Telemetry, counters store.Store) {
	switch s := counters.(type) {
	case *memory.Store:
		t.Observe("memory_counters", "Counters and records in the memory store, expired ones that have yet to make way included.", telemetry.Gauge,
			func() float64 { return float64(s.Len()) })
		t.Observe("memory_max_counters", "The most that the memory store holds.", telemetry.Gauge,
			func() float64 { return float64(f.MemoryMaxCounters) })
	case *redis.Store:
		t.Observe("redis_calls", "Runs of the decision script.", telemetry.Counter, func() float64 { return float64(s.Stats().Calls) })
		t.Observe("redis_ops", "Checks and reports that those runs carried.", telemetry.Counter, func() float64 { return float64(s.Stats().Ops) })
		t.Observe("redis_shed_ops", "Those given up unsent, for a queue too long or too slow.",
			telemetry.Counter, func() float64 { return float64(s.Stats().Shed) })
		t.Observe("redis_queued_ops", "Those waiting to be sent.", telemetry.Gauge, func() float64 { return float64(s.Stats().Queued) })
		t.Observe("redis_evicted_keys", "Keys that Redis has evicted while this replica watched. Each may have refilled a quota.",
			telemetry.Counter, func() float64 { return float64(s.Stats().Evicted) })
		t.Observe("redis_data_losses", "Times that Redis was found to have lost its data.",
			telemetry.Counter, func() float64 { return float64(s.Stats().Losses) })
		t.Observe("redis_breaker_open", "1 while calls fail at once, for want of a primary that answers.", telemetry.Gauge, func() float64 {
			if s.Stats().BreakerOpen {
				return 1
			}
			return 0
		})
	}
}
