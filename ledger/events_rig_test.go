package ledger_test

import (
	"bytes"
	"context"
	"encoding/json"
	"io"
	"log/slog"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	pb "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
	"github.com/quotaweir/quotaweir/ledger"
	"github.com/quotaweir/quotaweir/ledger/internal/event/eventtest"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/ratelimit"
	"github.com/quotaweir/quotaweir/server"
	"github.com/quotaweir/quotaweir/store"
	"github.com/quotaweir/quotaweir/store/memory"
)

const siteAdmin = "site-admin-token"

type doc = eventtest.Doc

// siteStart is noon two days after New York's 23-hour day.
var siteStart = time.Date(2026, 3, 10, 12, 0, 0, 0, time.UTC)

// site is a ledger behind a server, on PostgreSQL and a simulated clock.
type site struct {
	t      testing.TB
	config ledger.Config
	policy string
	store  store.Store
	clock  atomic.Int64
	url    string
	sql    *pgx.Conn
	stop   func()
	// tokens has one for each tenant, with every scope.
	tokens map[string]string
}

func newSite(t testing.TB, options ...func(*site)) *site {
	t.Helper()
	s := &site{t: t, policy: testenv.Read(t, "examples/events/agents.yaml"), tokens: map[string]string{}}
	s.clock.Store(siteStart.UnixNano())
	s.store = memory.New(memory.Options{Clock: s.now})
	s.config = ledger.Config{Postgres: testenv.PostgresURL(t), Clock: s.now, AdminToken: func() string { return siteAdmin }}
	for _, option := range options {
		option(s)
	}
	var err error
	s.sql, err = pgx.Connect(context.Background(), s.config.Postgres)
	s.must(err)
	s.start()
	t.Cleanup(func() {
		s.stop()
		s.sql.Close(context.Background())
	})
	return s
}

func (s *site) now() time.Time            { return time.Unix(0, s.clock.Load()).UTC() }
func (s *site) pass(d time.Duration)      { s.clock.Add(int64(d)) }
func (s *site) job(tenant, id string) doc { return eventtest.New(tenant, id, s.now()) }

func (s *site) must(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

func (s *site) start() {
	s.t.Helper()
	log := slog.New(slog.NewTextHandler(s.t.Output(), &slog.HandlerOptions{Level: slog.LevelWarn}))
	set, err := policy.Parse("site.yaml", []byte(s.policy))
	s.must(err)
	engine, err := ratelimit.New(set, s.store, ratelimit.Options{Clock: s.now, Logger: log})
	s.must(err)
	s.config.Engine, s.config.Store, s.config.Logger = engine, s.store, log
	ctx, cancel := context.WithCancel(context.Background())
	l, err := ledger.Open(ctx, s.config)
	s.must(err)
	srv, err := server.New(server.Options{Engine: engine, Logger: log, Extensions: []server.Extension{{Register: l.Register, Routes: l.Routes}}})
	s.must(err)
	var running sync.WaitGroup
	running.Go(func() { engine.Run(ctx) })
	running.Go(func() { l.Run(ctx) })
	running.Go(func() { _ = srv.Serve(ctx) })
	s.url = "http://" + srv.HTTPAddr()
	s.stop = func() {
		http.DefaultClient.CloseIdleConnections()
		cancel()
		running.Wait()
		l.Close()
	}
}

// restart also makes every job run at once, however long its interval.
func (s *site) restart() {
	s.stop()
	s.start()
}

// send makes a request whose body is bytes as they are, or any other value as JSON. A nil body makes it a GET.
func (s *site) send(token, path string, body any) (int, []byte) {
	s.t.Helper()
	method := http.MethodPost
	raw, isRaw := body.([]byte)
	if body == nil {
		method = http.MethodGet
	} else if !isRaw {
		raw, _ = json.Marshal(body)
	}
	req, err := http.NewRequest(method, s.url+path, bytes.NewReader(raw))
	s.must(err)
	req.Header.Set("Authorization", "Bearer "+token)
	resp, err := http.DefaultClient.Do(req)
	s.must(err)
	defer resp.Body.Close()
	text, err := io.ReadAll(resp.Body)
	s.must(err)
	return resp.StatusCode, text
}

// ask calls a route with the admin token. It must answer 200.
func ask[M proto.Message](s *site, path string, body any, into M) M {
	s.t.Helper()
	code, text := s.send(siteAdmin, path, body)
	if code != http.StatusOK {
		s.t.Fatalf("%s: %d %s", path, code, text)
	}
	s.must(protojson.UnmarshalOptions{DiscardUnknown: true}.Unmarshal(text, into))
	return into
}

func (s *site) post(path string, body doc) {
	s.t.Helper()
	ask(s, path, body, &pb.IngestRollupsResponse{})
}

// refused checks the status of a call, and that its answer holds some text.
func (s *site) refused(token, path string, body any, wantCode int, want string) {
	s.t.Helper()
	if code, text := s.send(token, path, body); code != wantCode || !bytes.Contains(text, []byte(want)) {
		s.t.Errorf("%s: got %d %s, want %d and %q", path, code, text, wantCode, want)
	}
}

// tenant creates a tenant with a signing key and a token.
func (s *site) tenant(id string, fields doc) {
	s.t.Helper()
	s.post("/v1/tenants", fields.Set("id", id))
	s.post("/v1/tenants/"+id+"/signing-keys", doc{"key_id": eventtest.KeyID, "public_key": eventtest.PublicKey(id)})
	s.tokens[id] = s.token(id, "ingest:usage", "ingest:jobs", "read", "write", "admin")
}

func (s *site) token(tenant string, scopes ...string) string {
	s.t.Helper()
	var token struct{ Secret string }
	_, text := s.send(siteAdmin, "/v1/tokens", doc{"tenant": tenant, "scopes": scopes})
	s.must(json.Unmarshal(text, &token))
	return token.Secret
}

func signedArray(events ...doc) []byte {
	signed := make([][]byte, len(events))
	for i, e := range events {
		signed[i] = e.Sign()
	}
	return []byte("[" + string(bytes.Join(signed, []byte(","))) + "]")
}

// batch posts events as an array, with the first one's tenant's token.
func (s *site) batch(route string, events ...doc) []*pb.EventResult {
	s.t.Helper()
	_, text := s.send(s.tokens[events[0]["deployment_id"].(string)], route, signedArray(events...))
	var out pb.IngestUsageResponse
	if err := protojson.Unmarshal(text, &out); err != nil {
		s.t.Fatalf("%s: %s", route, text)
	}
	return out.GetResults()
}

// accept posts events that must all be accepted, and returns the last one's decision.
func (s *site) accept(route string, events ...doc) (last *pb.CheckQuotaResponse) {
	s.t.Helper()
	for _, r := range s.batch(route, events...) {
		if last = r.GetPolicyDecision(); r.GetStatus() != http.StatusAccepted {
			s.t.Fatalf("not accepted: %v", r)
		}
	}
	return last
}

func (s *site) report(events ...doc) *pb.CheckQuotaResponse {
	s.t.Helper()
	return s.accept("/v1/ingest/usage", events...)
}

func (s *site) heartbeat(tenant, agent, node string) *pb.CheckQuotaResponse {
	s.t.Helper()
	return s.accept("/v1/ingest/job-status", s.job(tenant, "").Set("metrics", nil).Set("agent.agent_id", agent).Set("node.node_id", node).
		Set("job", doc{"job_id": "j", "status": "running"}))
}

// published waits until the engine knows every account.
func (s *site) published() {
	s.t.Helper()
	testenv.Eventually(s.t, "the accounts to be published", func() bool { return s.count("outbox") == 0 })
	s.must(s.config.Engine.Sync(context.Background()))
}

func (s *site) check(attributes, usage doc) *pb.CheckQuotaResponse {
	s.t.Helper()
	s.published()
	return ask(s, "/v1/check", doc{"attributes": attributes, "usage": usage}, &pb.CheckQuotaResponse{})
}

// used returns a limit's counter.
func (s *site) used(tenant, limit string) float64 {
	s.t.Helper()
	s.published()
	statuses, err := s.config.Engine.TenantStatus(context.Background(), "", tenant, time.Time{})
	s.must(err)
	for _, status := range statuses {
		if status.Limit.Name == limit {
			return status.Used.Float()
		}
	}
	s.t.Fatalf("%s has no limit %s", tenant, limit)
	return 0
}

// wantRollups first waits for the days to settle: on a busy machine a recount may rest.
func (s *site) wantRollups(query string, want ...*pb.Rollup) {
	s.t.Helper()
	var got []*pb.Rollup
	testenv.Eventually(s.t, "the days to settle", func() bool {
		settled := s.count("days WHERE stale") == 0
		got = ask(s, "/v1/usage/rollups?"+query, nil, &pb.ListRollupsResponse{}).GetRollups()
		return settled
	})
	if !slices.EqualFunc(got, want, func(a, b *pb.Rollup) bool { return proto.Equal(a, b) }) {
		s.t.Fatalf("%s:\n got %v\nwant %v", query, got, want)
	}
}

// count counts rows as the superuser.
func (s *site) count(from string) (n int) {
	s.t.Helper()
	s.must(s.sql.QueryRow(context.Background(), "SELECT count(*) FROM quotaweir."+from).Scan(&n))
	return n
}

// alerts returns a tenant's alerts, oldest first, once all that has happened has been looked at.
func (s *site) alerts(tenant string) (codes string, alerts []*pb.Alert) {
	s.t.Helper()
	ctx := context.Background()
	s.must(s.config.Engine.Sync(ctx))
	testenv.Eventually(s.t, "the checks to be done", func() bool {
		batches, err := s.store.Drain(ctx)
		return err == nil && len(batches) == 0 && s.count("moves") == 0 && s.count("checks") == 0
	})
	alerts = ask(s, "/v1/alerts?tenant="+tenant, nil, &pb.ListAlertsResponse{}).GetAlerts()
	slices.Reverse(alerts)
	for _, a := range alerts {
		codes += " " + a.GetCode()
	}
	return strings.TrimSpace(codes), alerts
}

func (s *site) wantAlerts(tenant, want string) []*pb.Alert {
	s.t.Helper()
	codes, alerts := s.alerts(tenant)
	if codes != want {
		s.t.Fatalf("alerts of %s: got %q, want %q", tenant, codes, want)
	}
	return alerts
}

func (s *site) suggestions(query string) []*pb.Suggestion {
	s.t.Helper()
	return ask(s, "/v1/suggestions?"+query, nil, &pb.ListSuggestionsResponse{}).GetSuggestions()
}
