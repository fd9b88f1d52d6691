// Package catalogs keeps policies supplied with the price catalogues that they name by URL.
package catalogs

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/quotaweir/quotaweir/internal/pricing"
	"github.com/quotaweir/quotaweir/internal/remote"
	"github.com/quotaweir/quotaweir/policy"
)

const fetchTimeout = 30 * time.Second

// Keeper fetches catalogues in the background, and gives each to the domains that name it.
type Keeper struct {
	log *slog.Logger

	mu    sync.Mutex
	byURL map[string]*catalog
}

type catalog struct {
	source *remote.Source

	mu      sync.Mutex
	domains []*policy.Domain
	data    []byte // the last good version, for a policy that is reloaded
}

// New returns a keeper that follows no policy yet.
func New(log *slog.Logger) *Keeper { return &Keeper{log: log} }

// Fetch gives a policy its catalogues once.
func Fetch(ctx context.Context, set *policy.Set) error {
	k := New(slog.New(slog.DiscardHandler))
	k.Follow(set, time.Now())
	return k.Wait(ctx)
}

// Follow gives a policy the catalogues in hand, and asks for them again. It is called before the policy is put in force.
func (k *Keeper) Follow(set *policy.Set, now time.Time) {
	named := map[string][]*policy.Domain{}
	for _, d := range set.Domains() {
		if url := d.LLM.CatalogURL; url != "" {
			named[url] = append(named[url], d)
		}
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	next := map[string]*catalog{}
	for url, domains := range named {
		c := k.byURL[url]
		if c == nil {
			c = k.newCatalog(url)
		}
		c.follow(domains)
		c.source.Begin(now)
		next[url] = c
	}
	k.byURL = next
}

func (k *Keeper) newCatalog(url string) *catalog {
	c := new(catalog)
	c.source = remote.New(remote.Document{
		URL: url, MaxSize: pricing.MaxCatalog, Timeout: fetchTimeout, Use: c.use,
		Failed: func(err error) {
			k.log.Warn("cannot fetch llm.catalog: the last good one stays in force", "error", err)
		},
	})
	return c
}

func (c *catalog) follow(domains []*policy.Domain) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.domains = domains; c.data != nil {
		_ = c.give(c.data) // it was good before
	}
}

func (c *catalog) use(data []byte) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.give(data)
}

func (c *catalog) give(data []byte) error {
	for _, d := range c.domains {
		if err := d.SetCatalog(data); err != nil {
			return err
		}
	}
	c.data = data
	return nil
}

func (k *Keeper) all() []*catalog {
	k.mu.Lock()
	defer k.mu.Unlock()
	return slices.Collect(maps.Values(k.byURL))
}

// Refresh begins the fetches that are due.
func (k *Keeper) Refresh(now time.Time) {
	for _, c := range k.all() {
		c.source.Refresh(now)
	}
}

// Run refreshes until ctx ends.
func (k *Keeper) Run(ctx context.Context) {
	for ticks := time.Tick(time.Second); ; {
		select {
		case now := <-ticks:
			k.Refresh(now)
		case <-ctx.Done():
			return
		}
	}
}

// Wait waits for the fetches under way, and says which catalogues are failing.
func (k *Keeper) Wait(ctx context.Context) (all error) {
	for _, c := range k.all() {
		if err := c.source.Wait(ctx); err != nil {
			all = errors.Join(all, fmt.Errorf("llm.catalog: %w", err))
		}
	}
	return all
}

// Current reports whether each catalogue is in hand, and its latest fetch ended well.
func (k *Keeper) Current() bool {
	return !slices.ContainsFunc(k.all(), func(c *catalog) bool {
		c.mu.Lock()
		defer c.mu.Unlock()
		return c.data == nil || c.source.Err() != nil
	})
}
