package server_test

import (
	"bufio"
	"cmp"
	"context"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/emptypb"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/quotaweir/quotaweir/internal/console"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
	"github.com/quotaweir/quotaweir/ledger"
	"github.com/quotaweir/quotaweir/ratelimit"
	"github.com/quotaweir/quotaweir/server"
	"github.com/quotaweir/quotaweir/store/memory"
)

// startWhole starts a server with all that the command gives it.
func startWhole(t *testing.T, options server.Options) *rig {
	st := memory.New(memory.Options{Clock: clock})
	options.Public, options.AdminToken = "127.0.0.1:0", token("root")
	return start(t, setup{options: options, store: st, extend: func(engine *ratelimit.Engine) []server.Extension {
		l, err := ledger.Open(t.Context(), ledger.Config{
			Postgres: testenv.PostgresURL(t), Engine: engine, Store: st, AdminToken: token("root"), Logger: slog.New(slog.DiscardHandler),
		})
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(l.Close)
		return []server.Extension{{Register: l.Register, Routes: l.Routes, Public: true}, {Handlers: console.Handlers(), Public: true}}
	}})
}

var wildcard = regexp.MustCompile(`\{[^}]*\}`)

// announceBody sends a route the head of a request whose body is to follow when asked for, and returns the first answer.
func announceBody(t *testing.T, addr, pattern, bearer string, length int) (code int, text string) {
	t.Helper()
	method, path, named := strings.Cut(pattern, " ")
	if !named {
		method, path = http.MethodPost, pattern
	}
	conn, err := net.Dial("tcp", addr)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(time.Minute))
	fmt.Fprintf(conn, "%s %s HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer %s\r\nExpect: 100-continue\r\nContent-Length: %d\r\n\r\n",
		method, wildcard.ReplaceAllString(path, "x"), bearer, length)
	answer, err := http.ReadResponse(bufio.NewReader(conn), nil)
	if err != nil {
		t.Fatalf("%s: %v", pattern, err)
	}
	defer answer.Body.Close()
	body, _ := io.ReadAll(answer.Body)
	return answer.StatusCode, string(body)
}

func (r *rig) routes(listener string) []string {
	patterns, err := r.Routes(listener)
	if err != nil || len(patterns) < 30 {
		r.t.Fatalf("%s has the routes %q, %v", listener, patterns, err)
	}
	return patterns
}

var (
	// tokenless are the routes that hold no data, and read no body.
	tokenless = []string{"GET /healthz", "GET /readyz", "GET /healthcheck", "GET /metrics", "GET /console", "GET /console/{file...}"}
	// sizes has the routes and methods that do not take a MiB.
	sizes = map[string]int{
		"POST /v1/check": 32 * mib, "CheckQuota": 32 * mib, "Authorization/Check": 32 * mib, "Process": 32 * mib,
		"POST /v1/report": 20 * mib, "ReportUsage": 20 * mib, "POST /v1/status": 20 * mib, "QuotaService/GetQuota": 20 * mib,
		"/json": 20 * mib, "ShouldRateLimit": 20 * mib,
		"POST /v1/ingest/usage": 16 * mib, "POST /v1/ingest/job-status": 16 * mib, "POST /v1/ingest/rollups": 16 * mib,
		"IngestUsage": 16 * mib, "IngestJobStatus": 16 * mib, "IngestRollups": 16 * mib,
		"/v1/meter/quota": 64 << 10,
	}
)

func sizeOf(name string) int {
	for end, size := range sizes {
		if strings.HasSuffix(name, end) {
			return size
		}
	}
	if strings.HasPrefix(name, "/grpc.") {
		return 64 << 10
	}
	return mib
}

func TestEveryListenerChecksTheTokenAndThenTheSize(t *testing.T) {
	r := startWhole(t, server.Options{APIToken: token("api")})
	walks := map[string]func(*testing.T, *rig, string){"grpc": walkMethods, "http": walkRoutes, "public": walkRoutes}
	for name := range r.Listeners() {
		t.Run(name, func(t *testing.T) {
			if walks[name] == nil {
				t.Fatal("this listener has no walk")
			}
			walks[name](t, r, name)
		})
	}
}

func walkRoutes(t *testing.T, r *rig, listener string) {
	addr := r.Listeners()[listener]
	for _, route := range r.routes(listener) {
		for _, stranger := range []string{"", "qwt_guess"} {
			code, text := announceBody(t, addr, route, stranger, 10)
			absent := listener == "public" && code == http.StatusNotFound
			if code == http.StatusContinue || code != http.StatusUnauthorized && !absent && !slices.Contains(tokenless, route) {
				t.Errorf("%s with the token %q: %d %.100s", route, stranger, code, text)
			}
		}
		if slices.Contains(tokenless, route) {
			continue
		}
		within, _ := announceBody(t, addr, route, "root", sizeOf(route))
		past, text := announceBody(t, addr, route, "root", sizeOf(route)+1)
		if absent := listener == "public" && past == http.StatusNotFound; !absent && (within != 100 || past != 413) {
			t.Errorf("%s: %d at %d bytes, and past them %d %.100s", route, within, sizeOf(route), past, text)
		}
	}
}

func walkMethods(t *testing.T, r *rig, _ string) {
	// call sends no message if it is given none, so only a refusal can end it.
	call := func(method, bearer string, message any) (denial string, err error) {
		ctx, cancel := context.WithTimeout(metadata.AppendToOutgoingContext(t.Context(), "authorization", "Bearer "+bearer), time.Minute)
		defer cancel()
		stream, err := r.conn.NewStream(ctx, &grpc.StreamDesc{ClientStreams: true, ServerStreams: true}, method)
		if err != nil {
			return "", err
		}
		if message != nil {
			_ = stream.SendMsg(message) // a refusal shows in RecvMsg
		}
		answer := new(emptypb.Empty)
		err = stream.RecvMsg(answer)
		return string(answer.ProtoReflect().GetUnknown()), err
	}
	filler := make([]byte, 32*mib)
	for _, method := range r.methods() {
		if !strings.HasPrefix(method, "/grpc.") {
			if _, err := call(method, "qwt_guess", nil); status.Code(err) != codes.Unauthenticated {
				t.Errorf("%s with a wrong token and no message: %v", method, err)
			}
		}
		// Envoy would pass a request whose call fails, so those of its services that see a body deny it.
		denial, err := call(method, "root", wrapperspb.Bytes(filler[:sizeOf(method)]))
		cause := cmp.Or(denial, status.Convert(err).Message())
		refused := status.Code(err) == codes.ResourceExhausted
		if seesBody := strings.HasPrefix(method, "/envoy.") && sizeOf(method) == 32*mib; seesBody {
			refused = err == nil
		}
		if !refused || !strings.Contains(cause, fmt.Sprint(sizeOf(method), " bytes")) {
			t.Errorf("%s past %d bytes: %.200q, %v", method, sizeOf(method), denial, err)
		}
	}
}

// With no API token, as by default, whoever reaches a route that decides can also refund.
func TestThePublicListenerHasJustWhatATenantMayCall(t *testing.T) {
	r := startWhole(t, server.Options{})
	r.do("POST /v1/tenants", `{"id": "x"}`, "Authorization", "Bearer root").has()
	scopes := `{"tenant": "x", "scopes": ["read", "write", "admin", "ingest:usage", "ingest:jobs"]}`
	tenant := r.do("POST /v1/tokens", scopes, "Authorization", "Bearer root").has().Get("secret").Str
	ask := func(addr, route, bearer string) response {
		method, path, named := strings.Cut(route, " ")
		if !named {
			method, path = http.MethodPost, route
		}
		request, _ := http.NewRequest(method, "http://"+addr+wildcard.ReplaceAllString(path, "x"), strings.NewReader("{}"))
		request.Header.Set("Authorization", "Bearer "+bearer)
		return r.send(request)
	}

	served := map[string]bool{}
	for _, route := range r.routes("http") {
		needsToken := ask(r.HTTPAddr(), route, "").status == http.StatusUnauthorized
		tenants := needsToken && !strings.Contains(ask(r.HTTPAddr(), route, tenant).body, "admin token")
		// Not even the admin token finds more there.
		got := ask(r.PublicAddr(), route, "root")
		absent := got.status == http.StatusNotFound && strings.Contains(got.body, "there is no route")
		if want := tenants || strings.Contains(route, " /console"); absent == want {
			t.Errorf("%s is for tenants: %v, and the public listener answers %d %.100s", route, want, got.status, got.body)
		}
		served[route] = !absent
	}
	for route, want := range map[string]bool{
		"POST /v1/ingest/usage": true, "GET /v1/usage": true, "GET /v1/statements": true, "GET /v1/jobs": true,
		"/json": false, "GET /metrics": false, "POST /v1/quota": false, "POST /v1/statements:close": false, "GET /v1/usage/ranking": false,
	} {
		if got, exists := served[route]; !exists || got != want {
			t.Errorf("%s exists: %v, and is public: %v", route, exists, got)
		}
	}
	for _, route := range r.routes("public") {
		if _, private := served[route]; !private {
			t.Errorf("%s is on the public listener alone", route)
		}
	}
}

func TestATokenRevokedWhileItsRequestArrivesIsRefused(t *testing.T) {
	r := startWhole(t, server.Options{})
	r.do("POST /v1/tenants", `{"id": "x"}`, "Authorization", "Bearer root").has()
	made := r.do("POST /v1/tokens", `{"tenant": "x", "scopes": ["admin"]}`, "Authorization", "Bearer root").has()
	body, send := io.Pipe()
	go func() {
		_, _ = io.WriteString(send, `{"scopes":`) // returns once the server has asked for the body
		r.do("POST /v1/tokens/"+made.Get("id").Str+":revoke", "{}", "Authorization", "Bearer root")
		time.Sleep(time.Second)
		_, _ = io.WriteString(send, `["admin"]}`)
		_ = send.Close()
	}()
	request, _ := http.NewRequest(http.MethodPost, "http://"+r.PublicAddr()+"/v1/tokens", body)
	request.Header = http.Header{"Authorization": {"Bearer " + made.Get("secret").Str}, "Expect": {"100-continue"}}
	r.send(request).fails(http.StatusUnauthorized, "revoked")
}
