package client

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/go-json-experiment/json"

	quotaweirv1 "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
)

// inbox stands where the network would, so that time can be simulated. The tests in e2e use a real ledger.
type inbox struct {
	mu sync.Mutex
	// status is each event's result. With 0 the answer is a proxy's 400, with none.
	status  int
	batches [][]string
}

func (in *inbox) RoundTrip(r *http.Request) (*http.Response, error) {
	var events []Event
	if err := json.UnmarshalRead(r.Body, &events); err != nil {
		return nil, err
	}
	in.mu.Lock()
	defer in.mu.Unlock()
	if in.status == 0 {
		return &http.Response{StatusCode: http.StatusBadRequest, Body: io.NopCloser(strings.NewReader("{}"))}, nil
	}
	var ids, results []string
	for _, e := range events {
		ids = append(ids, e.Job.CorrelationID)
		results = append(results, fmt.Sprintf(`{"status":%d,"correlation_id":%q,"policy_decision":{"fallback_model":"small"},"new_field":1}`, in.status, e.Job.CorrelationID))
	}
	in.batches = append(in.batches, ids)
	return &http.Response{StatusCode: in.status, Body: io.NopCloser(strings.NewReader(`{"results":[` + strings.Join(results, ",") + `]}`))}, nil
}

func (in *inbox) answer(status int) {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.status, in.batches = status, nil
}

func (in *inbox) received() [][]string {
	synctest.Wait()
	in.mu.Lock()
	defer in.mu.Unlock()
	return slices.Clone(in.batches)
}

func reporterOptions(t *testing.T, in *inbox) ReporterOptions {
	return ReporterOptions{
		URL: "http://127.0.0.1", Tenant: "acme", Token: "t", KeyID: "k1", Key: ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)),
		SpoolDir: t.TempDir(), HTTPClient: &http.Client{Transport: in}, Logger: slog.New(slog.DiscardHandler),
	}
}

func startReporter(t *testing.T, opts ReporterOptions) *Reporter {
	t.Helper()
	r, err := NewReporter(opts)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = r.Close(t.Context()) })
	return r
}

func sampleEvent(id string) Event {
	at := time.Date(2026, 3, 8, 12, 0, 0, 0, time.UTC)
	return Event{
		Agent: Agent{ID: "a", Type: "coder"}, Node: Node{ID: "n", Hostname: "h"}, Metrics: map[string]float64{"cpu_seconds": 1.5},
		Job: Job{ID: "j", CorrelationID: id, Address: "ucxl://me@Secret-1/plan", StartedAt: at, EndedAt: at, Status: "succeeded"},
	}
}

func reportEvents(t *testing.T, r *Reporter, n int) {
	t.Helper()
	for i := range n {
		if err := r.Report(sampleEvent(fmt.Sprint(i))); err != nil {
			t.Fatal(err)
		}
	}
}

func TestABatchLeavesAt200EventsOrTwoSeconds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		in := &inbox{status: http.StatusAccepted}
		opts := reporterOptions(t, in)
		results := make(chan *quotaweirv1.EventResult, 201)
		opts.OnResult = func(r *quotaweirv1.EventResult) { results <- r }
		reportEvents(t, startReporter(t, opts), 201)
		time.Sleep(2*time.Second - time.Millisecond)
		if got := in.received(); len(got) != 1 || len(got[0]) != 200 {
			t.Fatalf("before two seconds: %v", got)
		}
		time.Sleep(time.Millisecond)
		if got := in.received(); len(got) != 2 || len(results) != 201 || (<-results).GetPolicyDecision().GetFallbackModel() != "small" {
			t.Fatalf("after two seconds: %d batches and %d results", len(got), len(results))
		}
	})
}

func TestOnlyAFinalAnswerEmptiesTheSpool(t *testing.T) {
	for status, final := range map[int]bool{0: false, 401: false, 400: true, 409: true} {
		synctest.Test(t, func(t *testing.T) {
			in := &inbox{status: status}
			r := startReporter(t, reporterOptions(t, in))
			reportEvents(t, r, 1)
			if err := r.Flush(t.Context()); (err == nil) != final {
				t.Errorf("after %d: %v", status, err)
			}
			time.Sleep(time.Hour)
			in.answer(http.StatusAccepted)
			time.Sleep(time.Minute)
			if resent := in.received(); len(resent) > 1 || (len(resent) == 0) != final {
				t.Errorf("after %d it sent %v", status, resent)
			}
		})
	}
}

func TestTheSpoolIsBounded(t *testing.T) {
	in := &inbox{}
	opts := reporterOptions(t, in)
	opts.MaxSpoolBytes = 1000
	r := startReporter(t, opts)
	reportEvents(t, r, 2)
	if _, err := NewReporter(opts); err == nil {
		t.Error("two reporters share a folder")
	}
	if err := r.Close(t.Context()); err == nil || r.Report(sampleEvent("x")) == nil {
		t.Error("closing hid the unsent events, or left the reporter open")
	}
	r = startReporter(t, opts)
	if err := r.Report(sampleEvent("x")); !errors.Is(err, ErrSpoolFull) {
		t.Errorf("got %v, want ErrSpoolFull", err)
	}
	in.answer(http.StatusAccepted)
	if err := r.Flush(t.Context()); err != nil {
		t.Fatal(err)
	}
	reportEvents(t, r, 2)
}

// spoolV1 is a stored format: every later release must read it.
const spoolV1 = `quotaweir-spool 1
b2b9d2d3 {"agent":{"agent_id":"a","agent_type":"coder"},"deployment_id":"acme","job":{"correlation_id":"0","ended_at":"2026-03-08T12:00:00Z","job_id":"j","started_at":"2026-03-08T12:00:00Z","status":"succeeded","ucxl_addr":"ucxl://me@REDACTED/plan"},"metrics":{"cpu_seconds":1.5},"node":{"hostname":"h","node_id":"n"},"schema":"kaching.v1.usage"}
`

func TestSpoolFormat(t *testing.T) {
	opts := reporterOptions(t, &inbox{})
	opts.Redact = []string{"secret-*", "pla"}
	reportEvents(t, startReporter(t, opts), 1)
	if got, err := os.ReadFile(filepath.Join(opts.SpoolDir, "00000000000000000001.spool")); string(got) != spoolV1 {
		t.Errorf("wrote %s (%v)", got, err)
	}
}

func TestDamageLosesOnlyItsOwnLine(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		in := &inbox{status: http.StatusAccepted}
		opts := reporterOptions(t, in)
		write := func(n int, text string) {
			if err := os.WriteFile(filepath.Join(opts.SpoolDir, fmt.Sprintf("%020d.spool", n)), []byte(text), 0o600); err != nil {
				t.Fatal(err)
			}
		}
		line := strings.TrimPrefix(spoolV1, spoolHeader)
		write(1, spoolV1+strings.Replace(line, "1.5", "7.5", 1)+line+line[:40])
		write(2, "")
		write(3, spoolHeader[:5])
		write(4, spoolV1)
		r := startReporter(t, opts)
		if got := fmt.Sprint(in.received()); got != "[[0 0] [0]]" {
			t.Errorf("sent %s", got)
		}
		if err := r.Close(t.Context()); err != nil {
			t.Fatal(err)
		}
		write(5, "quotaweir-spool 2\n")
		if _, err := NewReporter(opts); err == nil || !strings.Contains(err.Error(), "newer version") {
			t.Errorf("a newer format: %v", err)
		}
	})
}

func TestBadEventsAndOptionsAreRefusedAtOnce(t *testing.T) {
	r := startReporter(t, reporterOptions(t, &inbox{}))
	for want, edit := range map[string]func(*Event){
		"Node.ID":     func(e *Event) { e.Node.ID = "" },
		"StartedAt":   func(e *Event) { e.Job.StartedAt = time.Time{} },
		"status":      func(e *Event) { e.Job.Status = "done" },
		"cpu_seconds": func(e *Event) { e.Metrics["cpu_seconds"] = math.NaN() },
		"token count": func(e *Event) { e.LLM.TokensIn = -1 },
		"UTF-8":       func(e *Event) { e.Job.ID = "\xff" },
		"63 KiB":      func(e *Event) { e.Job.Address = strings.Repeat("x", 64<<10) },
	} {
		e := sampleEvent("x")
		edit(&e)
		if err := r.Report(e); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
	for want, edit := range map[string]func(*ReporterOptions){
		"URL":         func(o *ReporterOptions) { o.URL = "127.0.0.1:8080" },
		"Ed25519":     func(o *ReporterOptions) { o.Key = o.Key.Seed() },
		"SpoolDir":    func(o *ReporterOptions) { o.SpoolDir = "" },
		"one segment": func(o *ReporterOptions) { o.Redact = []string{"home/me"} },
	} {
		opts := reporterOptions(t, &inbox{})
		edit(&opts)
		if _, err := NewReporter(opts); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestFinalTotalsAreDatedAfterTheLastRunningReport(t *testing.T) {
	var r Reporter
	observedAt := func(endedAgo time.Duration) (at time.Time) {
		var e Event
		if endedAgo > 0 {
			e.Job.EndedAt = time.Now().Add(-endedAgo)
		}
		text, err := r.encode(e)
		if err = errors.Join(err, json.Unmarshal(text, &e)); err != nil {
			t.Fatal(err)
		}
		return e.ObservedAt
	}
	running := observedAt(0)
	if final := observedAt(time.Second); final.Before(running) {
		t.Errorf("the final report is dated %v, before the running one at %v", final, running)
	}
	if old := observedAt(time.Hour); !old.IsZero() {
		t.Errorf("a job that ended an hour ago is dated %v, want its end", old)
	}
}
