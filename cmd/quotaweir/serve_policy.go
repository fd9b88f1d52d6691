package main

import (
	"context"
	"log/slog"

	"github.com/quotaweir/quotaweir/cmd/quotaweir/internal/reload"
	"github.com/quotaweir/quotaweir/policy"
)

// watchPolicy puts each good change to the policy's files in force, until ctx ends.
func (c *serveCmd) watchPolicy(ctx context.Context, p *process, first *policy.Set) {
	reload.Watch(ctx, c.Policy, first, func(set *policy.Set, err error) {
		if err == nil {
			err = c.Store.checkSalt(set)
		}
		if err == nil {
			err = p.options.Engine.SetPolicy(set)
		}
		p.options.Telemetry.Reloaded(err)
		if err != nil {
			p.log.Error("refused a changed policy: the last good one stays in force", "error", err)
			return
		}
		logPolicy(p.log, "reloaded the policy", set)
	})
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
