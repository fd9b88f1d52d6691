package mesh

import (
	"bufio"
	"context"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	testpb "google.golang.org/grpc/interop/grpc_testing"
	"google.golang.org/grpc/metadata"

	"github.com/quotaweir/quotaweir/internal/testbed/launch"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

// shopPolicy keys on the address too, so a filter that does not send it limits nothing. Its window never turns in a test.
const shopPolicy = `
domain: default
delay_by: $DELAY_BY
attributes:
  user: {header: x-user}
  worker: {header: x-worker}
meters:
  bytes: size
limits:
  - {name: ready, match: {path: /ready}, rate: 1000, per: second}
  - name: daily
    match: {path: [/buy, /grpc.*/EmptyCall], ip: 127.0.0.0/8}
    key: [user, ip]
    quota: 1
    per: 30d
    rolling: true
    over: {action: delay, delay: 700ms, until: 2}
  - {name: uploads, match: {path: [/upload, /grpc.*/UnaryCall]}, key: [user], meter: bytes, quota: 5000, per: 30d, rolling: true}
  - {name: running, key: [worker], concurrency: 1}
`

func shop(delayBy string) string { return fill(shopPolicy, "DELAY_BY", delayBy) }

// backend is the ports of an application. It echoes over HTTP, a WebSocket and gRPC.
type backend struct{ http, grpc int }

type echoService struct {
	testpb.UnimplementedTestServiceServer
}

func (echoService) EmptyCall(context.Context, *testpb.Empty) (*testpb.Empty, error) {
	return new(testpb.Empty), nil
}

func (echoService) UnaryCall(_ context.Context, r *testpb.SimpleRequest) (*testpb.SimpleResponse, error) {
	return &testpb.SimpleResponse{Payload: r.GetPayload()}, nil
}

func (echoService) FullDuplexCall(stream testpb.TestService_FullDuplexCallServer) error {
	r, err := stream.Recv()
	if err != nil {
		return err
	}
	return stream.Send(&testpb.StreamingOutputCallResponse{Payload: r.GetPayload()})
}

func startBackend(t *testing.T) backend {
	t.Helper()
	server := grpc.NewServer()
	testpb.RegisterTestServiceServer(server, echoService{})
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(server.Stop)
	return backend{grpc: listener.Addr().(*net.TCPAddr).Port, http: testenv.StartBackend(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("upgrade") == "" {
			testenv.EchoHandler(w, r)
		} else if conn, buffered, err := http.NewResponseController(w).Hijack(); err == nil {
			defer conn.Close()
			_, _ = io.WriteString(conn, "HTTP/1.1 101 Switching Protocols\r\nconnection: upgrade\r\nupgrade: websocket\r\n\r\n")
			_, _ = io.Copy(conn, buffered) // until the caller leaves
		}
	})}
}

// caller sends requests to a proxy as one user.
type caller struct {
	t          *testing.T
	http, grpc string // addresses
	user       string
	client     *http.Client
}

func newCaller(t *testing.T, httpPort, grpcPort int) caller {
	return caller{t: t, http: launch.Addr(httpPort), grpc: launch.Addr(grpcPort)}.as("ada", "127.0.0.1")
}

// as returns a caller of another name, at a loopback address of its own.
func (c caller) as(user, ip string) caller {
	dialer := &net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(ip)}}
	c.user, c.client = user, &http.Client{Timeout: time.Minute, Transport: &http.Transport{DialContext: dialer.DialContext}}
	c.t.Cleanup(c.client.CloseIdleConnections)
	return c
}

// answer is what a caller got. Its status is 0 if the request failed.
type answer struct {
	status int
	header http.Header
	body   string
	took   time.Duration
}

// send makes a GET, or with a body a POST, with headers such as "x-team: red". It always
// forges the headers that would pick a model and skip a delay.
func (c caller) send(path string, body io.Reader, headers ...string) answer {
	method := http.MethodGet
	if body != nil {
		method = http.MethodPost
	}
	req, err := http.NewRequestWithContext(c.t.Context(), method, "http://"+c.http+path, body)
	if err != nil {
		return answer{body: err.Error()}
	}
	for _, h := range append(headers, "x-user: "+c.user, "x-quota-model: forged", "x-envoy-fault-delay-request-percentage: 0") {
		name, value, _ := strings.Cut(h, ": ")
		req.Header.Set(name, value)
	}
	return do(c.client, req)
}

func do(client *http.Client, req *http.Request) answer {
	started := time.Now()
	resp, err := client.Do(req)
	if err != nil {
		return answer{body: err.Error()}
	}
	defer resp.Body.Close()
	text, err := io.ReadAll(resp.Body)
	if err != nil {
		return answer{body: err.Error()}
	}
	return answer{resp.StatusCode, resp.Header, string(text), time.Since(started)}
}

// fetch returns the body at a URL, or the cause of a failure.
func fetch(url string) string {
	req, err := http.NewRequestWithContext(context.Background(), http.MethodGet, url, nil)
	if err != nil {
		return err.Error()
	}
	return do(http.DefaultClient, req).body
}

// want checks the status, and headers such as "x-quota-cost: 1". "name: " wants none.
func (a answer) want(t *testing.T, status int, headers ...string) answer {
	t.Helper()
	if a.status != status {
		t.Fatalf("got %d, want %d: %v %.500s", a.status, status, a.header, a.body)
	}
	for _, h := range headers {
		name, value, _ := strings.Cut(h, ": ")
		if got := strings.Join(a.header.Values(name), ","); got != value {
			t.Fatalf("%s is %q, want %q: %v", name, got, value, a.header)
		}
	}
	return a
}

// await asks for /ready, each time on a new connection, until the answer is as wanted.
func (c caller) await(what string, wanted func(answer) bool) {
	c.t.Helper()
	for deadline := time.Now().Add(2 * time.Minute); ; time.Sleep(100 * time.Millisecond) {
		c.client.CloseIdleConnections()
		if got := c.send("/ready", nil); wanted(got) {
			return
		} else if time.Now().After(deadline) {
			c.t.Fatalf("waiting for %s, the last answer was %+v", what, got)
		}
	}
}

// awaitLimits waits until so many releases decide the requests.
func (c caller) awaitLimits(releases int) {
	c.t.Helper()
	c.await("the limits to change", func(a answer) bool {
		return a.status == http.StatusOK && len(a.header.Values("x-quota-limit")) == releases
	})
}

// isAllowedDelayedAndDenied spends the caller's quota under [shopPolicy].
func (c caller) isAllowedDelayedAndDenied() {
	c.t.Helper()
	if got := c.send("/buy?page=1", nil).want(c.t, 200, "x-quota-remaining: 0", "x-quota-delay-ms: "); strings.Contains(got.body, "forged") {
		c.t.Errorf("the backend got the caller's x-quota-model: %s", got.body)
	}
	if got := c.send("/buy", nil).want(c.t, 200, "x-quota-delay-ms: 700"); got.took < 690*time.Millisecond {
		c.t.Errorf("a delay of 700 ms took %v", got.took)
	}
	if got := c.send("/buy", nil).want(c.t, 429); got.header.Get("retry-after") == "" || !strings.Contains(got.body, "daily") {
		c.t.Errorf("the denial: %+v", got)
	}
}

// service returns a gRPC client, and the context for its calls.
func (c caller) service() (testpb.TestServiceClient, context.Context) {
	c.t.Helper()
	conn, err := grpc.NewClient(c.grpc, grpc.WithTransportCredentials(insecure.NewCredentials()))
	must(c.t, err)
	ctx, cancel := context.WithTimeout(metadata.AppendToOutgoingContext(c.t.Context(), "x-user", c.user), time.Minute)
	c.t.Cleanup(func() { cancel(); conn.Close() })
	return testpb.NewTestServiceClient(conn), ctx
}

// echoesOverAWebSocket needs a proxy that sends the request on before its body ends.
func (c caller) echoesOverAWebSocket(address string) {
	c.t.Helper()
	conn, err := net.Dial("tcp", address)
	must(c.t, err)
	defer conn.Close()
	must(c.t, conn.SetDeadline(time.Now().Add(30*time.Second)))
	_, err = io.WriteString(conn, "GET /socket HTTP/1.1\r\nhost: shop\r\nconnection: upgrade\r\nupgrade: websocket\r\n\r\n")
	must(c.t, err)
	reader := bufio.NewReader(conn)
	resp, err := http.ReadResponse(reader, nil)
	must(c.t, err)
	_, err = io.WriteString(conn, "ping\n")
	must(c.t, err)
	if echo, err := reader.ReadString('\n'); resp.StatusCode != http.StatusSwitchingProtocols || echo != "ping\n" {
		c.t.Errorf("a WebSocket got %s, %q, %v", resp.Status, echo, err)
	}
}
