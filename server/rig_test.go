package server_test

import (
	"context"
	"io"
	"log/slog"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	rlv3 "github.com/envoyproxy/go-control-plane/envoy/extensions/common/ratelimit/v3"
	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	"github.com/tidwall/gjson"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"

	pb "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/ratelimit"
	"github.com/quotaweir/quotaweir/server"
	"github.com/quotaweir/quotaweir/store"
	"github.com/quotaweir/quotaweir/store/memory"
)

const shop = `
domain: shop
message: Slow down.
private: [email]
attributes:
  user: {header: x-user}
  email: {header: x-email}
limits:
  - {name: hourly, key: [user], quota: 10, per: hour, warn: 8}
  - {name: mail, key: [email], quota: 5, per: day}
  - {name: slow, key: [crawler], quota: 1, per: day, over: {action: delay, delay: 50s}}
  - {name: jobs, key: [team], concurrency: 1}
  - {name: gpu, key: [lab], meter: gpu_seconds, quota: 0.3, per: day}
`

// now is the time in every test, for the engine and the store.
var now = time.Date(2026, time.March, 2, 9, 15, 0, 0, time.UTC)

func clock() time.Time { return now }

// rig is a server in this process, on free ports.
type rig struct {
	*server.Server
	t     *testing.T
	conn  *grpc.ClientConn
	quota pb.QuotaServiceClient
	log   *logBuffer
	// signal starts the shutdown, and stopped closes when Serve has returned.
	signal  context.CancelFunc
	stopped chan struct{}
}

type setup struct {
	policies string
	store    store.Store
	options  server.Options
	extend   func(*ratelimit.Engine) []server.Extension
}

func start(t *testing.T, s setup) *rig {
	t.Helper()
	r := &rig{t: t, log: &logBuffer{}, stopped: make(chan struct{})}
	s.options.Logger = slog.New(slog.NewJSONHandler(r.log, nil))
	s.options.Engine = newEngine(t, s)
	if s.extend != nil {
		s.options.Extensions = s.extend(s.options.Engine)
	}
	var err error
	if r.Server, err = server.New(s.options); err != nil {
		t.Fatal(err)
	}
	var ctx context.Context
	ctx, r.signal = context.WithCancel(context.Background())
	go func() {
		defer close(r.stopped)
		if err := r.Serve(ctx); err != nil {
			t.Errorf("Serve: %v", err)
		}
	}()
	if r.conn, err = grpc.NewClient(r.GRPCAddr(), grpc.WithTransportCredentials(insecure.NewCredentials())); err != nil {
		t.Fatal(err)
	}
	r.quota = pb.NewQuotaServiceClient(r.conn)
	t.Cleanup(func() {
		_ = r.conn.Close()
		http.DefaultClient.CloseIdleConnections()
		r.signal()
		<-r.stopped
	})
	return r
}

func newEngine(t *testing.T, s setup) *ratelimit.Engine {
	t.Helper()
	if s.policies == "" {
		s.policies = shop
	}
	set, err := policy.Parse("test.yaml", []byte(s.policies))
	if err != nil {
		t.Fatal(err)
	}
	if s.store == nil {
		s.store = memory.New(memory.Options{Clock: clock})
	}
	engine, err := ratelimit.New(set, s.store, ratelimit.Options{Clock: clock, Logger: s.options.Logger})
	if err != nil {
		t.Fatal(err)
	}
	return engine
}

func token(value string) func() string { return func() string { return value } }

type response struct {
	gjson.Result
	t      *testing.T
	status int
	header http.Header
	body   string
}

// do sends an HTTP request, given as "METHOD /path", with headers as names and values in turn.
func (r *rig) do(route, body string, headers ...string) response {
	r.t.Helper()
	method, path, _ := strings.Cut(route, " ")
	request, err := http.NewRequest(method, "http://"+r.HTTPAddr()+path, strings.NewReader(body))
	if err != nil {
		r.t.Fatal(err)
	}
	request.Header.Set("Content-Type", "application/x-www-form-urlencoded") // as `curl -d` does
	for i := 0; i < len(headers); i += 2 {
		request.Header.Add(headers[i], headers[i+1])
	}
	return r.send(request)
}

func (r *rig) send(request *http.Request) response {
	r.t.Helper()
	got, err := http.DefaultClient.Do(request)
	if err != nil {
		r.t.Fatal(err)
	}
	defer got.Body.Close()
	data, err := io.ReadAll(got.Body)
	if err != nil {
		r.t.Fatal(err)
	}
	return response{gjson.ParseBytes(data), r.t, got.StatusCode, got.Header, string(data)}
}

// has checks for a 200 whose JSON has these paths and raw values, in turn.
func (r response) has(pairs ...string) response {
	r.t.Helper()
	if r.status != http.StatusOK {
		r.t.Fatalf("status %d: %s", r.status, r.body)
	}
	for i := 0; i < len(pairs); i += 2 {
		if got := r.Get(pairs[i]).Raw; got != pairs[i+1] {
			r.t.Errorf("%s is %s, want %s, in %s", pairs[i], got, pairs[i+1], r.body)
		}
	}
	return r
}

func (r response) fails(status int, cause string) {
	r.t.Helper()
	if r.status != status || !strings.Contains(r.Get("message").Str, cause) {
		r.t.Errorf("got %d %.300s, want %d naming %q", r.status, r.body, status, cause)
	}
}

func wantStatus(t *testing.T, err error, code codes.Code, cause string) {
	t.Helper()
	if s := status.Convert(err); s.Code() != code || !strings.Contains(s.Message(), cause) {
		t.Errorf("got %v, want %v naming %q", err, code, cause)
	}
}

func (r *rig) hasMetric(line string) bool {
	return strings.Contains(r.do("GET /metrics", "").body, "\n"+line+"\n")
}

func (r *rig) shouldRateLimit(ctx context.Context, name, value string) (*rlsv3.RateLimitResponse, error) {
	return rlsv3.NewRateLimitServiceClient(r.conn).ShouldRateLimit(ctx, &rlsv3.RateLimitRequest{
		Domain:      "shop",
		Descriptors: []*rlv3.RateLimitDescriptor{{Entries: []*rlv3.RateLimitDescriptor_Entry{{Key: name, Value: value}}}},
	})
}

func ofUser(name string) *pb.CheckQuotaRequest {
	return &pb.CheckQuotaRequest{Attributes: map[string]string{"user": name}}
}

// hookedStore lets a test act before each op reaches a memory store.
type hookedStore struct {
	store.Store
	before func(context.Context) error
}

func hooked(before func(context.Context) error) hookedStore {
	return hookedStore{memory.New(memory.Options{Clock: clock}), before}
}

func (s hookedStore) Apply(ctx context.Context, op *store.Op) (store.Result, error) {
	if err := s.before(ctx); err != nil {
		return store.Result{}, err
	}
	return s.Store.Apply(ctx, op)
}

type logBuffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (b *logBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *logBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.String()
}
