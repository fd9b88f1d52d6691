package ledger

import (
	"context"
	"fmt"

	"github.com/quotaweir/quotaweir/ledger/internal/core"
)

// Step runs one round of a background job, so that tests decide what happens when.
func (l *Ledger) Step(ctx context.Context, name string) error {
	for _, job := range l.core.Jobs {
		if job.Name == name {
			return job.Run(ctx)
		}
	}
	return fmt.Errorf("there is no job %q", name)
}

// Core gives tests the database and the hooks.
func (l *Ledger) Core() *core.Core { return l.core }
