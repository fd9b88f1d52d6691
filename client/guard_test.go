package client_test

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/grpc/test/bufconn"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/quotaweir/quotaweir/client"
	pb "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
)

// scripted answers as a test tells it to, for what a real server cannot be made to do on
// cue. The tests against the real one are in e2e.
type scripted struct {
	pb.UnimplementedQuotaServiceServer
	answer func(context.Context, *pb.CheckQuotaRequest) (*pb.CheckQuotaResponse, error)

	mu        sync.Mutex
	reports   []*pb.ReportUsageRequest
	reportErr error
}

func (s *scripted) CheckQuota(ctx context.Context, r *pb.CheckQuotaRequest) (*pb.CheckQuotaResponse, error) {
	return s.answer(ctx, r)
}

func (s *scripted) ReportUsage(_ context.Context, r *pb.ReportUsageRequest) (*pb.ReportUsageResponse, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.reports = append(s.reports, r)
	err := s.reportErr
	s.reportErr = nil
	return &pb.ReportUsageResponse{}, err
}

func (s *scripted) reported() []*pb.ReportUsageRequest {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.reports
}

func always(resp *pb.CheckQuotaResponse, err error) *scripted {
	return &scripted{answer: func(context.Context, *pb.CheckQuotaRequest) (*pb.CheckQuotaResponse, error) { return resp, err }}
}

// connect must be called inside a synctest bubble, whose clock keeps the default timeout from passing.
func (s *scripted) connect(t *testing.T) *client.Client {
	t.Helper()
	listener, server := bufconn.Listen(1<<20), grpc.NewServer()
	pb.RegisterQuotaServiceServer(server, s)
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(server.Stop)
	dial := grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) { return listener.DialContext(ctx) })
	c, err := client.New("passthrough:///scripted", client.Options{DialOptions: []grpc.DialOption{dial}})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { c.Close() })
	return c
}

// through sends r through the middleware, and returns the request that the handler got, if any.
func through(c *client.Client, opts client.GuardOptions, r *http.Request) (w *httptest.ResponseRecorder, handled *http.Request) {
	opts.Logger, w = slog.New(slog.DiscardHandler), httptest.NewRecorder()
	c.Middleware(opts)(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { handled = r })).ServeHTTP(w, r)
	return w, handled
}

func delayed(d time.Duration) *pb.CheckQuotaResponse {
	return &pb.CheckQuotaResponse{Decision: pb.Decision_DECISION_DELAY, Delay: durationpb.New(d), Reservation: "slot", Http: &pb.HttpReply{}}
}

func TestOnlyAnOutageFailsOpen(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for code := codes.Canceled; code <= codes.Unauthenticated; code++ {
			c := always(nil, status.Error(code, "no")).connect(t)
			refused := http.StatusServiceUnavailable
			if code == codes.InvalidArgument {
				refused = http.StatusBadRequest
			}
			for _, open := range []bool{false, true} {
				want := refused
				if open && (code == codes.Unavailable || code == codes.DeadlineExceeded) {
					want = http.StatusOK
				}
				w, handled := through(c, client.GuardOptions{FailOpen: open}, httptest.NewRequest(http.MethodGet, "/", nil))
				if w.Code != want || (handled != nil) != (want == http.StatusOK) {
					t.Errorf("%v with FailOpen %v: status %d, handled %v; want %d", code, open, w.Code, handled != nil, want)
				}
			}
		}
	})
}

func TestAnAnswerWithNoDecisionIsRefused(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := always(&pb.CheckQuotaResponse{}, nil).connect(t)
		if w, handled := through(c, client.GuardOptions{FailOpen: true}, httptest.NewRequest(http.MethodGet, "/", nil)); handled != nil || w.Code != 503 {
			t.Errorf("status %d, handled %v", w.Code, handled != nil)
		}
	})
}

func TestFailingOpenDropsForgedHeadersAndSaysSo(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		hung := &scripted{answer: func(ctx context.Context, _ *pb.CheckQuotaRequest) (*pb.CheckQuotaResponse, error) {
			<-ctx.Done()
			return nil, ctx.Err()
		}}
		r, start := httptest.NewRequest(http.MethodGet, "/", nil), time.Now()
		r.Header.Set("X-Quota-Model", "forged")
		_, handled := through(hung.connect(t), client.GuardOptions{FailOpen: true}, r)
		if handled == nil || time.Since(start) != time.Second {
			t.Fatalf("handled %v after %v; want it after the default timeout", handled != nil, time.Since(start))
		}
		d := client.FromContext(handled.Context())
		if got := handled.Header.Get("X-Quota-Model"); got != "" || !d.GetDegraded() || d.Settle(t.Context(), client.Usage{"cost": 1}) == nil {
			t.Errorf("x-quota-model is %q and the decision %v", got, d)
		}
	})
}

func TestACallersShortDeadlineDoesNotFailOpen(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		slow := &scripted{answer: func(context.Context, *pb.CheckQuotaRequest) (*pb.CheckQuotaResponse, error) {
			time.Sleep(50 * time.Millisecond)
			return &pb.CheckQuotaResponse{Decision: pb.Decision_DECISION_DENY, Http: &pb.HttpReply{Status: 429}}, nil
		}}
		ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
		defer cancel()
		w, handled := through(slow.connect(t), client.GuardOptions{FailOpen: true}, httptest.NewRequestWithContext(ctx, http.MethodGet, "/", nil))
		if handled != nil || w.Code != http.StatusTooManyRequests {
			t.Errorf("status %d, handled %v", w.Code, handled != nil)
		}
	})
}

func TestADelayIsWaitedOutAndItsSlotFreed(t *testing.T) {
	for name, patience := range map[string]time.Duration{"in full": time.Hour, "until the caller leaves": 7 * time.Second} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				server := always(delayed(time.Minute), nil)
				c := server.connect(t)
				ctx, cancel := context.WithCancel(t.Context())
				defer time.AfterFunc(patience, cancel).Stop()
				start := time.Now()
				_, handled := through(c, client.GuardOptions{}, httptest.NewRequestWithContext(ctx, http.MethodGet, "/", nil))
				if got := time.Since(start); got != min(patience, time.Minute) || (handled != nil) != (patience > time.Minute) {
					t.Errorf("waited %v, handled %v", got, handled != nil)
				}
				if got := server.reported(); len(got) != 1 || got[0].GetReservation() != "slot" {
					t.Errorf("reports: %v", got)
				}
			})
		})
	}
}

func TestWaitFreesItsSlotWhenCancelled(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server := always(delayed(time.Minute), nil)
		ctx, cancel := context.WithCancel(t.Context())
		time.AfterFunc(time.Second, cancel)
		if _, err := server.connect(t).Wait(ctx, client.Request{}); !errors.Is(err, context.Canceled) || len(server.reported()) != 1 {
			t.Errorf("error %v, reports %v", err, server.reported())
		}
	})
}

func TestSettleRepeatsOnlyUntilItSucceeds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server := always(delayed(time.Second), nil)
		server.reportErr = status.Error(codes.Unavailable, "the store is away")
		d, err := server.connect(t).Reserve(t.Context(), client.Request{})
		if err != nil {
			t.Fatal(err)
		}
		for i, want := range []codes.Code{codes.Unavailable, codes.OK, codes.OK} {
			if err := d.Settle(t.Context(), client.Usage{"cost": 3, "tokens": 4}); status.Code(err) != want {
				t.Errorf("try %d: %v, want %v", i, err, want)
			}
		}
		if got := server.reported(); len(got) != 2 || got[1].GetCost() != 3 || len(got[1].GetUsage()) != 1 {
			t.Errorf("reports: %v", got)
		}
	})
}

func TestSettleReportsWhatADegradedCheckCouldNotReserve(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server := always(&pb.CheckQuotaResponse{Decision: pb.Decision_DECISION_ALLOW, Degraded: true}, nil)
		d, err := server.connect(t).Reserve(t.Context(), client.Request{Attributes: client.Attributes{"team": "search"}})
		if err != nil {
			t.Fatal(err)
		}
		err = d.Settle(t.Context(), client.Usage{"cost": 3})
		if got := server.reported(); err != nil || len(got) != 1 || got[0].GetCost() != 3 || got[0].GetAttributes()["team"] != "search" {
			t.Errorf("error %v, reports %v", err, got)
		}
	})
}

func TestWhatTheServerIsTold(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var got *pb.CheckQuotaRequest
		var sent metadata.MD
		server := &scripted{answer: func(ctx context.Context, r *pb.CheckQuotaRequest) (*pb.CheckQuotaResponse, error) {
			got = r
			sent, _ = metadata.FromIncomingContext(ctx)
			return &pb.CheckQuotaResponse{Decision: pb.Decision_DECISION_ALLOW}, nil
		}}
		ctx, cancel := context.WithTimeout(t.Context(), 3*time.Second)
		defer cancel()
		ctx = metadata.AppendToOutgoingContext(ctx, "authorization", "for another service")
		ctx = client.WithAttributes(client.WithAttributes(ctx, client.Attributes{"user": "ada"}), client.Attributes{"team": "a\xffb"})
		r := httptest.NewRequestWithContext(client.WithCost(ctx, 0), http.MethodPut, "/v1/../caf\xe9?q=1", strings.NewReader("12345"))
		r.Header["X-Tag"] = []string{"one", "\xfe"}
		through(server.connect(t), client.GuardOptions{MaxDelay: time.Minute}, r)

		facts := got.GetHttp()
		if facts.GetTarget() != "/v1/../caf%E9?q=1" || facts.GetHeaders()["x-tag"] != "one,%FE" || facts.GetSize() != 5 || facts.Body != nil {
			t.Errorf("facts: %v", facts)
		}
		if got.Cost == nil || got.GetAttributes()["user"] != "ada" || got.GetAttributes()["team"] != "a%FFb" || got.GetMaxDelay().AsDuration() != 3*time.Second {
			t.Errorf("request: %v", got)
		}
		if auth := sent.Get("authorization"); auth != nil {
			t.Errorf("the server got the credentials %q", auth)
		}
	})
}

func TestABodyIsBufferedOnlyUpToMaxBody(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := (&scripted{answer: func(_ context.Context, r *pb.CheckQuotaRequest) (*pb.CheckQuotaResponse, error) {
			if r.GetHttp().Body == nil {
				return &pb.CheckQuotaResponse{Http: &pb.HttpReply{BodyNeeded: true}}, nil
			}
			return &pb.CheckQuotaResponse{Decision: pb.Decision_DECISION_ALLOW}, nil
		}}).connect(t)
		opts := client.GuardOptions{MaxBody: 4, FailOpen: true}
		_, handled := through(c, opts, httptest.NewRequest(http.MethodPost, "/", strings.NewReader("1234")))
		if body, _ := io.ReadAll(handled.Body); string(body) != "1234" {
			t.Errorf("the handler read %q", body)
		}
		if w, handled := through(c, opts, httptest.NewRequest(http.MethodPost, "/", strings.NewReader("12345"))); handled != nil || w.Code != 413 {
			t.Errorf("status %d, handled %v", w.Code, handled != nil)
		}
	})
}

func TestNewNamesABadOption(t *testing.T) {
	for want, opts := range map[string]client.Options{"line break": {Token: "secret\n"}, "negative": {Timeout: -1}} {
		if _, err := client.New("127.0.0.1:1", opts); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
