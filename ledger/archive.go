package ledger

import (
	"context"
	"time"

	"github.com/quotaweir/quotaweir/ledger/internal/archive"
	"github.com/quotaweir/quotaweir/ledger/internal/core"
)

const (
	probeEvery = time.Hour
	// reprobeEvery is for an archive that fails, and also bounds one probe.
	reprobeEvery = time.Minute
)

// ArchiveFailing reports whether the archive failed its latest check. [Ledger.Run] makes one as it starts, and each hour.
func (l *Ledger) ArchiveFailing() bool { return l.core.ArchiveFailing.Load() }

// watchArchive shows a wrong key at the start, and not weeks later when the first day is due.
func watchArchive(c *core.Core, to *archive.Archive) {
	var passed time.Time
	c.Jobs = append(c.Jobs, core.Job{Name: "check the archive", Interval: reprobeEvery, Run: func(ctx context.Context) error {
		if c.Now().Sub(passed) < probeEvery {
			return nil
		}
		bounded, cancel := context.WithTimeout(ctx, reprobeEvery)
		defer cancel()
		switch err := to.Probe(bounded); {
		case err == nil:
			passed = c.Now()
			if c.ArchiveFailing.Swap(false) {
				c.Log.InfoContext(ctx, "the archive works again")
			}
		case ctx.Err() == nil:
			c.Log.ErrorContext(ctx, "the archive cannot be used: old events stay in PostgreSQL until it can", "error", err)
			c.ArchiveFailing.Store(true)
		}
		return nil
	}})
}
