package jwtauth

import (
	"context"
	"errors"
	"log/slog"
	"reflect"
	"sync/atomic"
	"time"

	"github.com/quotaweir/quotaweir/internal/jwtkeys"
	"github.com/quotaweir/quotaweir/internal/remote"
)

const (
	fetchTimeout = 5 * time.Second
	maxJWKS      = 1 << 20
)

// remoteKeys is the key set at a URL. Requests drive its refresh.
type remoteKeys struct {
	source *remote.Source
	log    *slog.Logger
	set    atomic.Pointer[keySet] // the last good one
}

func newRemote(address string, log *slog.Logger) *remoteKeys {
	r := &remoteKeys{log: log}
	r.source = remote.New(remote.Document{
		URL: address, MaxSize: maxJWKS, Timeout: fetchTimeout, Use: r.use,
		Failed: func(err error) { log.Warn("cannot fetch jwks_url; the last good keys stay in use", "error", err) },
	})
	return r
}

// current returns the keys in hand, or nil, and never waits.
func (r *remoteKeys) current(now time.Time) *keySet {
	set := r.set.Load()
	if set != nil {
		r.source.Refresh(now)
	}
	return set
}

// refetch waits for newer keys if a fetch is allowed or under way. fresh says that the latest fetch ended well.
func (r *remoteKeys) refetch(ctx context.Context, now time.Time) (set *keySet, fresh bool) {
	r.source.Begin(now)
	err := r.source.Wait(ctx)
	return r.set.Load(), err == nil
}

func (r *remoteKeys) use(data []byte) error {
	keys, err := jwtkeys.Parse(data)
	// Whatever else a set holds, the issuer has withdrawn each key that is not in it.
	if unusable, ok := errors.AsType[*jwtkeys.UnusableError](err); ok {
		r.log.Warn("jwks_url has keys that are not used", "error", err)
		keys, err = unusable.Rest, nil
	}
	if old := r.set.Load(); err == nil && (old == nil || !reflect.DeepEqual(old.keys, keys)) {
		r.set.Store(newKeySet(keys))
		if len(keys) == 0 {
			r.log.Warn("jwks_url has no key, so no token is valid")
		}
	}
	return err
}
