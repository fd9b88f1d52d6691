package jwtauth

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/url"
	"reflect"
	"sync"
	"sync/atomic"
	"time"

	"github.com/quotaweir/quotaweir/internal/jwtkeys"
)

const (
	refreshEvery = 5 * time.Minute
	// minInterval keeps tokens with made-up key ids from becoming a flood on the issuer.
	minInterval  = 10 * time.Second
	fetchTimeout = 5 * time.Second
	maxJWKS      = 1 << 20
	maxRedirects = 3
)

// remote is the key set at a URL. Requests drive its refresh, so an idle or
// replaced Verifier has no goroutine.
type remote struct {
	url    string
	log    *slog.Logger
	client *http.Client

	set       atomic.Pointer[keySet] // the last good one
	refreshAt atomic.Int64           // Unix milliseconds
	failing   atomic.Bool

	mu       sync.Mutex
	began    time.Time
	fetching chan struct{} // closed when the fetch ends; nil between fetches
}

func newRemote(address string, log *slog.Logger) *remote {
	return &remote{url: address, log: log, client: &http.Client{
		Transport:     &http.Transport{Proxy: http.ProxyFromEnvironment, DisableKeepAlives: true},
		CheckRedirect: checkRedirect,
	}}
}

func checkRedirect(req *http.Request, via []*http.Request) error {
	switch {
	case len(via) > maxRedirects:
		return errors.New("too many redirects")
	case via[0].URL.Scheme == "https" && req.URL.Scheme != "https":
		return errors.New("redirected from https to http")
	}
	return nil
}

// current returns the keys in hand, or nil, and never waits.
func (r *remote) current(now time.Time) *keySet {
	set := r.set.Load()
	if set != nil && now.UnixMilli() >= r.refreshAt.Load() {
		r.begin(now)
	}
	return set
}

// refetch waits for newer keys if a fetch is allowed or under way. fresh says that the latest fetch ended well.
func (r *remote) refetch(ctx context.Context, now time.Time) (set *keySet, fresh bool) {
	if done := r.begin(now); done != nil {
		select {
		case <-done:
		case <-ctx.Done():
			return r.set.Load(), false
		}
	}
	return r.set.Load(), !r.failing.Load()
}

func (r *remote) begin(now time.Time) <-chan struct{} {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.fetching == nil && now.Sub(r.began).Abs() >= minInterval {
		r.began, r.fetching = now, make(chan struct{})
		r.refreshAt.Store(now.Add(minInterval).UnixMilli())
		// The fetch outlasts the request that began it, whose deadline may be milliseconds.
		go r.update(now)
	}
	return r.fetching
}

func (r *remote) update(now time.Time) {
	keys, err := r.fetch()
	// Whatever else a set holds, the issuer has withdrawn each key that is not in it.
	if unusable, ok := errors.AsType[*jwtkeys.UnusableError](err); ok {
		r.log.Warn("jwks_url has keys that are not used", "error", err)
		keys, err = unusable.Rest, nil
	}
	if err != nil {
		r.log.Warn("cannot fetch jwks_url; the last good keys stay in use", "error", err)
	} else {
		if old := r.set.Load(); old == nil || !reflect.DeepEqual(old.keys, keys) {
			r.set.Store(newKeySet(keys))
			if len(keys) == 0 {
				r.log.Warn("jwks_url has no key, so no token is valid")
			}
		}
		r.refreshAt.Store(now.Add(refreshEvery).UnixMilli())
	}
	r.failing.Store(err != nil)
	r.mu.Lock()
	defer r.mu.Unlock()
	close(r.fetching)
	r.fetching = nil
}

func (r *remote) fetch() ([]jwtkeys.Key, error) {
	ctx, cancel := context.WithTimeout(context.Background(), fetchTimeout)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, r.url, nil)
	if err != nil {
		return nil, err
	}
	resp, err := r.client.Do(req)
	if err != nil {
		// The URL's query may hold a secret.
		if urlErr, ok := errors.AsType[*url.Error](err); ok {
			err = urlErr.Err
		}
		return nil, fmt.Errorf("%s: %w", req.URL.Host, err)
	}
	defer func() { _ = resp.Body.Close() }()
	if resp.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("%s answered %d", req.URL.Host, resp.StatusCode)
	}
	data, err := io.ReadAll(io.LimitReader(resp.Body, maxJWKS+1))
	if err != nil {
		return nil, err
	}
	if len(data) > maxJWKS {
		return nil, errors.New("the JWKS is larger than 1 MiB")
	}
	return jwtkeys.Parse(data)
}
