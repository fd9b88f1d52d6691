package ledger

import (
	"context"
	"errors"
	"sync"
	"time"
)

// How long the vital jobs may hold up a start and a stop.
const (
	startTimeout = 15 * time.Second
	stopTimeout  = 5 * time.Second
)

// Run publishes accounts, drains usage and does the other background work
// until ctx ends. Then it drains once more.
func (l *Ledger) Run(ctx context.Context) {
	if l.core.DB == nil {
		return
	}
	var jobs sync.WaitGroup
	for _, job := range l.core.Jobs {
		jobs.Go(func() {
			l.core.DB.Every(ctx, job.Name, job.Interval, func(ctx context.Context) error {
				err := job.Run(ctx)
				if err == nil && job.Vital {
					l.markSuccess(job.Name)
				}
				return err
			})
		})
	}
	jobs.Wait()

	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), stopTimeout)
	defer cancel()
	// A memory store ends with the process. Its last rows may wait behind a sealed batch, so it takes two rounds.
	err := l.catchUp(ctx)
	if err == nil {
		err = l.catchUp(ctx)
	}
	if err != nil {
		l.core.Log.Warn("the ledger stops with work left in the store", "error", err)
	}
}

// Lag says how long ago publishing or draining last worked, whichever is longer ago.
// In health it is a fraction of a second. It is 0 when the ledger is off.
func (l *Ledger) Lag() (lag time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, at := range l.succeeded {
		lag = max(lag, l.core.Now().Sub(at))
	}
	return lag
}

func (l *Ledger) markSuccess(job string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.succeeded[job] = l.core.Now()
}

// start gives an empty store its keys and counters before the first request comes.
func (l *Ledger) start(ctx context.Context) {
	if l.core.DB == nil {
		return
	}
	for _, job := range l.core.Jobs {
		if job.Vital {
			l.markSuccess(job.Name)
		}
	}
	ctx, cancel := context.WithTimeout(ctx, startTimeout)
	defer cancel()
	_ = l.catchUp(ctx) // Run tries again, and logs what fails
}

// catchUp runs a round of each vital job, and one of the engine.
func (l *Ledger) catchUp(ctx context.Context) (err error) {
	if !l.core.DB.Reached() {
		return errors.New("PostgreSQL never answered")
	}
	for _, job := range l.core.Jobs {
		if job.Vital {
			err = errors.Join(err, job.Run(ctx))
		}
	}
	return errors.Join(err, l.core.Engine.Sync(ctx))
}
