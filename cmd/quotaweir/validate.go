package main

import (
	"context"
	"fmt"

	"github.com/quotaweir/quotaweir/cmd/quotaweir/internal/catalogs"
	"github.com/quotaweir/quotaweir/policy"
)

type validateCmd struct {
	Paths  []string `arg:"" name:"path" help:"Policy files or folders, checked together as serve would load them."`
	Strict bool     `help:"Exit 1 on a warning too."`
}

func (c *validateCmd) Run(ctx context.Context, std streams) error {
	set, err := policy.Load(c.Paths...)
	if err == nil {
		err = catalogs.Fetch(ctx, set)
	}
	if err != nil {
		return err
	}
	for _, w := range set.Warnings() {
		w.Message = "warning: " + w.Message
		fmt.Fprintln(std.err, w)
	}
	if c.Strict && len(set.Warnings()) > 0 {
		return exitCode(1)
	}
	for _, d := range set.Domains() {
		noun := "limits"
		if len(d.Limits) == 1 {
			noun = "limit"
		}
		fmt.Fprintf(std.out, "ok  domain %s, %d %s\n", d.Name, len(d.Limits), noun)
	}
	return nil
}
