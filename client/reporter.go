package client

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"
	"time"

	quotaweirv1 "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
)

// ReporterOptions configure a [Reporter].
type ReporterOptions struct {
	// URL is the ledger's HTTP address, such as https://ledger.example.com:8080.
	URL string
	// Token is one of the tenant's, with the scope ingest:usage, and ingest:jobs for heartbeats.
	Tenant, Token string
	// Key signs events. Its public half is registered for the tenant under KeyID.
	KeyID string
	Key   ed25519.PrivateKey

	// SpoolDir holds events until the ledger has them. One reporter uses it at a time.
	SpoolDir string
	// MaxSpoolBytes bounds the folder. The default is 256 MiB.
	MaxSpoolBytes int64
	// MaxWait is how long an event waits for its batch of 200 to fill. The default is 2 seconds.
	MaxWait time.Duration

	// Redact lists segments of Job.Address that become "REDACTED" before an event
	// is stored or sent. Segments lie between the characters /:@?#&=. Case does
	// not matter, and * stands for any run of characters.
	Redact []string

	// OnResult, if set, gets the ledger's answer to each event, in order and from
	// one goroutine. It must not call Flush or Close.
	OnResult func(*quotaweirv1.EventResult)
	// HTTPClient carries TLS settings. The default is [http.DefaultClient].
	HTTPClient *http.Client
	// Logger hears of failed attempts and refused events. The default is [slog.Default].
	Logger *slog.Logger
}

// Reporter signs usage events and delivers them to the ledger in batches. It
// keeps each on disk until the ledger has answered for it, so events survive an
// outage and a restart, and the ledger counts each once. It is safe for concurrent use.
type Reporter struct {
	opts     ReporterOptions
	redactor redactor
	spool    *spool
	// stamped is when a running job was last given the time, in Unix nanoseconds.
	stamped atomic.Int64

	// turn is held while a batch is being sent.
	turn    chan struct{}
	stop    context.CancelFunc
	stopped chan struct{}
}

// NewReporter opens the spool and starts to send what an earlier run left in it.
func NewReporter(opts ReporterOptions) (*Reporter, error) {
	if err := opts.complete(); err != nil {
		return nil, fmt.Errorf("reporter: %w", err)
	}
	r := &Reporter{opts: opts, turn: make(chan struct{}, 1), stopped: make(chan struct{})}
	var err error
	if r.redactor, err = newRedactor(opts.Redact); err != nil {
		return nil, fmt.Errorf("reporter: %w", err)
	}
	if r.spool, err = openSpool(opts.SpoolDir, opts.MaxSpoolBytes, opts.MaxWait); err != nil {
		return nil, fmt.Errorf("reporter: open the spool: %w", err)
	}
	ctx, stop := context.WithCancel(context.Background())
	r.stop = stop
	go r.run(ctx)
	return r, nil
}

func (o *ReporterOptions) complete() error {
	u, err := url.Parse(o.URL)
	switch {
	case err != nil || u.Host == "" || u.Scheme != "http" && u.Scheme != "https":
		return errors.New("URL must start with http:// or https://")
	case o.Tenant == "" || o.Token == "" || o.KeyID == "" || o.SpoolDir == "":
		return errors.New("the options Tenant, Token, KeyID and SpoolDir are required")
	case len(o.Key) != ed25519.PrivateKeySize:
		return errors.New("the option Key must be an Ed25519 private key")
	case o.MaxSpoolBytes < 0 || o.MaxWait < 0:
		return errors.New("MaxSpoolBytes and MaxWait must not be negative")
	}
	o.URL = strings.TrimRight(o.URL, "/")
	o.MaxSpoolBytes = cmp.Or(o.MaxSpoolBytes, 256<<20)
	o.MaxWait = cmp.Or(o.MaxWait, 2*time.Second)
	o.HTTPClient = cmp.Or(o.HTTPClient, http.DefaultClient)
	o.Logger = cmp.Or(o.Logger, slog.Default())
	return nil
}

// Report spools an event and returns without waiting for the network. After a
// nil error the event survives the end of this process.
func (r *Reporter) Report(e Event) error {
	if err := e.check(); err != nil {
		return fmt.Errorf("report: %w", err)
	}
	text, err := r.encode(e)
	if err == nil {
		err = r.spool.add(text)
	}
	if err != nil {
		return fmt.Errorf("report: %w", err)
	}
	return nil
}

// Heartbeat tells the ledger that e's agent and node are active, and returns
// what CheckQuota would answer them. It needs only the IDs, Agent.Type and
// Job.Status, counts no usage, and is not spooled.
func (r *Reporter) Heartbeat(ctx context.Context, e Event) (*quotaweirv1.CheckQuotaResponse, error) {
	text, err := r.encode(e)
	if err != nil {
		return nil, fmt.Errorf("heartbeat: %w", err)
	}
	results, err := r.post(ctx, "/v1/ingest/job-status", [][]byte{text})
	if err != nil {
		return nil, fmt.Errorf("heartbeat: %w", err)
	}
	if results[0].GetStatus() != http.StatusAccepted {
		return nil, fmt.Errorf("heartbeat: %s", results[0].GetMessage())
	}
	return results[0].GetPolicyDecision(), nil
}

func (r *Reporter) encode(e Event) ([]byte, error) {
	e.Job.Address = r.redactor.redact(e.Job.Address)
	switch now := time.Now().UTC(); {
	case !e.ObservedAt.IsZero():
	case e.Job.EndedAt.IsZero():
		e.ObservedAt = now
		r.stamped.Store(now.UnixNano())
	case now.Sub(e.Job.EndedAt) < time.Minute && e.Job.EndedAt.UnixMicro() <= r.stamped.Load()/1000:
		// Dated by its end, it could lose to the job's last running report as a duplicate.
		e.ObservedAt = now
	}
	return e.encode(r.opts.Tenant)
}

// Flush makes one attempt to deliver every event reported so far. What it could not deliver stays in the spool.
func (r *Reporter) Flush(ctx context.Context) error {
	select {
	case <-r.stopped:
		return errReporterClosed
	default:
		return r.flush(ctx)
	}
}

func (r *Reporter) flush(ctx context.Context) error {
	for last := r.spool.seal(); ; {
		if path := r.spool.oldest(); path == "" || path > last {
			return nil
		}
		if err := r.sendOldest(ctx); err != nil {
			return fmt.Errorf("flush: %w", err)
		}
	}
}

// Close flushes and releases the spool. After an error, the next reporter on that folder sends the rest.
func (r *Reporter) Close(ctx context.Context) error {
	r.spool.refuseMore()
	err := r.Flush(ctx)
	r.stop()
	<-r.stopped
	return errors.Join(err, r.spool.lock.Unlock())
}

func (r *Reporter) run(ctx context.Context) {
	const firstPause, longestPause = 250 * time.Millisecond, 30 * time.Second
	defer close(r.stopped)
	for pause := firstPause; ctx.Err() == nil; {
		if r.spool.oldest() == "" {
			select {
			case <-r.spool.ready:
			case <-ctx.Done():
			}
			continue
		}
		err := r.sendOldest(ctx)
		if err == nil || ctx.Err() != nil {
			pause = firstPause
			continue
		}
		r.opts.Logger.Warn("usage events stay in the spool", "error", err)
		select {
		case <-time.After(pause/2 + rand.N(pause/2)):
		case <-ctx.Done():
		}
		pause = min(2*pause, longestPause)
	}
}
