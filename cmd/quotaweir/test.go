package main

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/quotaweir/quotaweir/cmd/quotaweir/internal/catalogs"
	"github.com/quotaweir/quotaweir/cmd/quotaweir/internal/timeline"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/store"
	"github.com/quotaweir/quotaweir/store/memory"
)

type testCmd struct {
	Files []string `arg:"" name:"file" help:"Test files, such as policy.test.yaml."`
	Only  string   `name:"run" placeholder:"TEXT" help:"Run only the tests whose names hold this text."`

	passed, failed, unloaded int
}

func (c *testCmd) Run(ctx context.Context, std streams) error {
	for _, path := range c.Files {
		file, err := timeline.Load(path)
		if err == nil {
			err = catalogs.Fetch(ctx, file.Policy)
		}
		if err != nil {
			fmt.Fprintln(std.err, err)
			c.unloaded++
			continue
		}
		if err := c.runFile(ctx, file, std); err != nil {
			return err
		}
	}
	switch {
	case c.unloaded > 0:
		fmt.Fprintf(std.out, "%d passed, %d failed; %d of %d files did not load\n", c.passed, c.failed, c.unloaded, len(c.Files))
	case c.passed+c.failed == 0:
		return fmt.Errorf("no test has %q in its name", c.Only)
	default:
		fmt.Fprintf(std.out, "%d passed, %d failed\n", c.passed, c.failed)
	}
	if c.failed+c.unloaded > 0 {
		return exitCode(1)
	}
	return nil
}

func (c *testCmd) runFile(ctx context.Context, file *timeline.File, std streams) error {
	for _, test := range file.Tests {
		if !strings.Contains(test.Name, c.Only) {
			continue
		}
		err := test.Run(ctx, func(clock func() time.Time) (store.Store, error) {
			return memory.New(memory.Options{Clock: clock}), nil
		})
		switch failures, failed := errors.AsType[policy.Problems](err); {
		case failed:
			fmt.Fprintf(std.out, "FAIL  %s\n%v\n", test.Name, failures)
			c.failed++
		case err != nil:
			return fmt.Errorf("%s: %w", test.Name, err)
		default:
			fmt.Fprintf(std.out, "ok    %s\n", test.Name)
			c.passed++
		}
	}
	return nil
}
