// Package ratelimit is quotaweir's engine: a request goes in and a decision
// comes out. Every API of the server is a translation to and from it, and a Go
// program can embed it with a policy and a store.
package ratelimit

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"log/slog"
	"reflect"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/quotaweir/quotaweir/internal/account"
	"github.com/quotaweir/quotaweir/internal/jwtauth"
	"github.com/quotaweir/quotaweir/internal/tally"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/store"
)

// Options tune an [Engine]. The zero value suits one process with a memory store.
type Options struct {
	// Clock defaults to time.Now.
	Clock func() time.Time
	// KeySalt salts the hashes of private attributes. Engines that share a store
	// need the same one. Without it, a random salt lasts as long as the engine.
	KeySalt []byte
	// RememberDenials answers a flood of denials without asking the store. The
	// price: a refund on another replica may go unseen for a second.
	RememberDenials bool
	// Logger defaults to slog.Default.
	Logger *slog.Logger
}

// Engine decides requests by a policy, and counts them in a store. Every API goes
// through it, so a policy gives one answer however it is asked. It is safe for
// concurrent use.
//
// A request is charged to all of its limits or to none, and engines that share a
// store never admit past a limit between them, unless the caller or the policy
// asks for that, as [Descriptor.Regardless] and [Request.Least] do. The price is
// a trip to the store for each check, and one more for each band that changes it.
//
// What else a decision needs is copied to the process, so custom sizes and
// accounts lag the store by up to a second. While the store is away, the
// domain's on_store_error decides, and the decision says that it is degraded.
type Engine struct {
	store store.Store
	// misconfigured is the store's method of that name, if it has one.
	misconfigured func() error
	clock         func() time.Time
	log           *slog.Logger
	salt          [sha256.Size]byte

	loaded   atomic.Pointer[loadedPolicy]
	accounts *account.Directory
	sizes    customSizes
	first    firstCopy
	denials  *denialMemory // nil when off
	notes    pendingNotes
	models   tally.Models
	local    *localStore
	recent   recentRecords

	// What can happen on every request is logged once a minute.
	logStore, logOverload, logSlots rate.Sometimes
}

// loadedPolicy is swapped whole, so a request sees one policy throughout.
type loadedPolicy struct {
	set       *policy.Set
	verifiers map[string]*jwtauth.Verifier // by domain
}

// New returns an engine that counts in st. Call [Engine.Run] as well if the
// store is shared, or the policy has tenants or on_store_error: local.
func New(set *policy.Set, st store.Store, opts Options) (*Engine, error) {
	if st == nil {
		return nil, errors.New("the engine needs a store")
	}
	e := &Engine{
		store: st, clock: opts.Clock, log: opts.Logger,
		logStore:    rate.Sometimes{Interval: time.Minute},
		logOverload: rate.Sometimes{Interval: time.Minute},
		logSlots:    rate.Sometimes{Interval: time.Minute},
	}
	e.misconfigured = func() error { return nil }
	if s, ok := st.(interface{ Misconfigured() error }); ok {
		e.misconfigured = s.Misconfigured
	}
	if e.clock == nil {
		e.clock = time.Now
	}
	if e.log == nil {
		e.log = slog.Default()
	}
	if len(opts.KeySalt) == 0 {
		opts.KeySalt = []byte(rand.Text())
	}
	e.salt = sha256.Sum256(opts.KeySalt)
	if opts.RememberDenials {
		e.denials = newDenialMemory()
	}
	e.accounts = account.NewDirectory(e.log)
	e.local = newLocalStore(e.clock)
	if err := e.SetPolicy(set); err != nil {
		return nil, err
	}
	return e, nil
}

// Policy returns the policy in force.
func (e *Engine) Policy() *policy.Set { return e.loaded.Load().set }

// SetPolicy puts a policy in force. Counters keep their usage, and it logs a
// warning for each edit that starts some again. After an error the earlier policy stays.
func (e *Engine) SetPolicy(set *policy.Set) error {
	if set == nil {
		return errors.New("the engine needs a policy")
	}
	next := &loadedPolicy{set: set, verifiers: map[string]*jwtauth.Verifier{}}
	for _, d := range set.Domains() {
		if d.JWT == nil {
			continue
		}
		verifier, err := e.verifierFor(d)
		if err != nil {
			return fmt.Errorf("domain %q: jwt: %w", d.Name, err)
		}
		next.verifiers[d.Name] = verifier
	}
	if old := e.loaded.Swap(next); old != nil {
		for _, notice := range set.Restarts(old.set, e.clock()) {
			e.log.Warn("an edit to the policy starts counters again from 0", "edit", notice)
		}
	}
	return nil
}

// verifierFor keeps an unchanged verifier, and with it the keys that it has fetched.
func (e *Engine) verifierFor(d *policy.Domain) (*jwtauth.Verifier, error) {
	if old := e.loaded.Load(); old != nil {
		if was := old.set.Domain(d.Name); was != nil && reflect.DeepEqual(was.JWT, d.JWT) {
			return old.verifiers[d.Name], nil
		}
	}
	return jwtauth.New(d.JWT, e.log)
}

// Sync does one round of the engine's background work: it copies custom sizes
// and accounts from the store, and sends it what was counted in this process.
func (e *Engine) Sync(ctx context.Context) error {
	return errors.Join(e.copyTables(ctx), e.flush(ctx))
}

func (e *Engine) flush(ctx context.Context) error {
	return errors.Join(e.notes.flush(ctx, e.store), e.local.flush(ctx, e.store))
}

const (
	syncInterval = 250 * time.Millisecond
	lastFlush    = 5 * time.Second
)

// Run calls [Engine.Sync] four times a second until ctx ends, then sends the
// store what is still counted only in this process.
func (e *Engine) Run(ctx context.Context) {
	ticker := time.NewTicker(syncInterval)
	defer ticker.Stop()
	for ctx.Err() == nil {
		select {
		case <-ticker.C:
			if err := e.Sync(ctx); err != nil {
				e.storeFailed(ctx, err)
			}
		case <-ctx.Done():
		}
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), lastFlush)
	defer cancel()
	if err := e.flush(ctx); err != nil {
		e.log.Error("usage counted in this process did not reach the store", "error", err)
	}
}

// storeFailed logs a failure, unless the caller's leaving caused it.
func (e *Engine) storeFailed(ctx context.Context, err error) {
	switch {
	case ctx.Err() != nil:
	case errors.Is(err, ErrOverloaded):
		e.logOverload.Do(func() { e.log.Warn("this replica is overloaded, and turns calls away", "error", err) })
	default:
		e.logStore.Do(func() { e.log.Warn("the store gave no answer", "error", err) })
	}
}
