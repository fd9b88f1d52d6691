// Package remote keeps a document at a URL fresh, and keeps the last good one while it cannot.
package remote

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// RefreshEvery is how long a good document is used before it is asked for again.
	RefreshEvery = 5 * time.Minute
	// MinInterval keeps failures, and callers who ask for a fetch, from becoming a flood on the server.
	MinInterval  = 10 * time.Second
	maxRedirects = 3
)

// Document says what is at a URL, and what to do with it.
type Document struct {
	URL string
	// MaxSize is in bytes, and a whole number of MiB.
	MaxSize int64
	Timeout time.Duration
	// Use puts a version in force, or says why it is bad. Failed is told of each fetch that did not end well.
	Use    func(data []byte) error
	Failed func(error)
}

// Source fetches a document. Its users drive it, so one that is idle or replaced has no goroutine.
type Source struct {
	doc    Document
	client *http.Client
	etag   string // of the version in force; only the fetch under way touches it

	refreshAt atomic.Int64 // Unix milliseconds

	mu       sync.Mutex
	began    time.Time
	fetching chan struct{} // closed when the fetch ends; nil between fetches
	err      error
}

// New returns a source that has fetched nothing yet.
func New(doc Document) *Source {
	return &Source{doc: doc, client: &http.Client{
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

// Refresh begins a fetch if one is due, and never waits.
func (s *Source) Refresh(now time.Time) {
	if now.UnixMilli() >= s.refreshAt.Load() {
		s.Begin(now)
	}
}

// Begin begins a fetch, unless one began within [MinInterval].
func (s *Source) Begin(now time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.fetching == nil && now.Sub(s.began).Abs() >= MinInterval {
		s.began, s.fetching = now, make(chan struct{})
		s.refreshAt.Store(now.Add(MinInterval).UnixMilli())
		// The fetch outlasts the request that began it, whose deadline may be milliseconds.
		go s.update(now)
	}
}

// Wait waits for any fetch under way, and returns ctx's error or [Source.Err].
func (s *Source) Wait(ctx context.Context) error {
	s.mu.Lock()
	done := s.fetching
	s.mu.Unlock()
	if done != nil {
		select {
		case <-done:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return s.Err()
}

// Err says why the latest fetch that has ended failed, if it did. It never holds the URL's path or query, which may be secret.
func (s *Source) Err() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.err
}

func (s *Source) update(now time.Time) {
	err := s.fetch()
	if err != nil {
		s.doc.Failed(err)
	} else {
		s.refreshAt.Store(now.Add(RefreshEvery).UnixMilli())
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	close(s.fetching)
	s.fetching, s.err = nil, err
}

func (s *Source) fetch() error {
	ctx, cancel := context.WithTimeout(context.Background(), s.doc.Timeout)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, s.doc.URL, nil)
	if err != nil {
		return errors.New("the URL is malformed")
	}
	if s.etag != "" {
		req.Header.Set("If-None-Match", s.etag)
	}
	resp, err := s.client.Do(req)
	if err != nil {
		if urlErr, ok := errors.AsType[*url.Error](err); ok {
			err = urlErr.Err
		}
		return fmt.Errorf("%s: %w", req.URL.Host, err)
	}
	defer func() { _ = resp.Body.Close() }()
	if resp.StatusCode == http.StatusNotModified && s.etag != "" {
		return nil
	}
	if resp.StatusCode != http.StatusOK {
		return fmt.Errorf("%s answered %d", req.URL.Host, resp.StatusCode)
	}
	data, err := io.ReadAll(io.LimitReader(resp.Body, s.doc.MaxSize+1))
	if err == nil && int64(len(data)) > s.doc.MaxSize {
		err = fmt.Errorf("the document at %s is larger than %d MiB", req.URL.Host, s.doc.MaxSize>>20)
	}
	if err == nil {
		err = s.doc.Use(data)
	}
	if err == nil {
		s.etag = resp.Header.Get("ETag")
	}
	return err
}
