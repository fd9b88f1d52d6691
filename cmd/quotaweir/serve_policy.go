package main

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"strings"
	"time"

	"github.com/quotaweir/quotaweir/cmd/quotaweir/internal/catalogs"
	"github.com/quotaweir/quotaweir/cmd/quotaweir/internal/reload"
	"github.com/quotaweir/quotaweir/internal/telemetry"
	"github.com/quotaweir/quotaweir/policy"
)

// watchPolicy puts each good change to the policy's files in force, until ctx ends.
func (c *serveCmd) watchPolicy(ctx context.Context, p *process, first *policy.Set, keeper *catalogs.Keeper) {
	reload.Watch(ctx, c.Policy, first, func(set *policy.Set, err error) {
		if err == nil {
			err = c.Store.checkSalt(set)
		}
		if err == nil {
			keeper.Follow(set, time.Now())
			if err = p.options.Engine.SetPolicy(set); err != nil {
				keeper.Follow(p.options.Engine.Policy(), time.Now())
			}
		}
		p.options.Telemetry.Reloaded(err)
		if err != nil {
			p.log.Error("refused a changed policy: the last good one stays in force", "error", err)
			return
		}
		logPolicy(p.log, "reloaded the policy", set)
	})
}

// keepCatalogs begins to fetch the catalogues that the policy names by URL.
func keepCatalogs(p *process, set *policy.Set) *catalogs.Keeper {
	keeper := catalogs.New(p.log)
	keeper.Follow(set, time.Now())
	// The first request should find its price, but a feed that is down must not stop the start.
	ctx, cancel := context.WithTimeout(p.ctx, 3*time.Second)
	defer cancel()
	_ = keeper.Wait(ctx) // the keeper logs a failure
	p.background(keeper.Run)
	const help = "0 while llm.catalog is bad or out of reach, and an older one, or none, is in force."
	p.options.Telemetry.Observe("catalog_last_refresh_successful", help, telemetry.Gauge, func() float64 {
		problems, _ := errors.AsType[policy.Problems](p.options.Telemetry.Reloads().Err)
		badFile := slices.ContainsFunc(problems, func(p policy.Problem) bool { return strings.HasPrefix(p.Message, "catalog:") })
		if badFile || !keeper.Current() {
			return 0
		}
		return 1
	})
	return keeper
}

func logPolicy(log *slog.Logger, message string, set *policy.Set) {
	var domains []string
	for _, d := range set.Domains() {
		domains = append(domains, d.Name)
	}
	log.Info(message, "domains", domains)
	for _, w := range set.Warnings() {
		log.Warn("the policy may not do what is meant", "problem", w.String())
	}
}
