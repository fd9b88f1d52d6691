package e2e

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/health"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	testpb "google.golang.org/grpc/interop/grpc_testing"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/quotaweir/quotaweir/client"
	"github.com/quotaweir/quotaweir/internal/testbed/launch"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

// guardService answers a unary call, and the first message of a stream. x-fail makes the
// first try of a call fail, and x-early makes the handler choose a compressor and send its own headers.
type guardService struct {
	testpb.UnimplementedTestServiceServer
}

func (guardService) begin(ctx context.Context) error {
	has := func(key string) bool { return metadata.ValueFromIncomingContext(ctx, key) != nil }
	switch {
	case has("x-fail") && !has("grpc-previous-rpc-attempts"):
		_ = grpc.SetTrailer(ctx, metadata.Pairs("x-cause", "busy"))
		return status.Error(codes.Unavailable, "busy")
	case has("x-early"):
		return errors.Join(grpc.SetSendCompressor(ctx, "identity"), grpc.SendHeader(ctx, metadata.Pairs("x-own", "yes")))
	}
	return nil
}

func (s guardService) EmptyCall(ctx context.Context, _ *testpb.Empty) (*testpb.Empty, error) {
	return new(testpb.Empty), s.begin(ctx)
}

func (s guardService) StreamingOutputCall(_ *testpb.StreamingOutputCallRequest, stream testpb.TestService_StreamingOutputCallServer) error {
	if err := s.begin(stream.Context()); err != nil {
		return err
	}
	err := stream.Send(new(testpb.StreamingOutputCallResponse))
	<-stream.Context().Done()
	return err
}

// guardListen serves [guardService] and gRPC's health service, and returns the port.
func guardListen(t *testing.T, opts ...grpc.ServerOption) int {
	t.Helper()
	server := grpc.NewServer(opts...)
	testpb.RegisterTestServiceServer(server, guardService{})
	healthpb.RegisterHealthServer(server, health.NewServer())
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(server.Stop)
	return listener.Addr().(*net.TCPAddr).Port
}

// guardGRPC serves behind the interceptors, and returns a caller that retries UNAVAILABLE.
// Interceptors in first run before ours.
func guardGRPC(t *testing.T, c *client.Client, first ...grpc.UnaryServerInterceptor) *grpc.ClientConn {
	t.Helper()
	opts := client.GuardOptions{Logger: slog.New(slog.DiscardHandler)}
	port := guardListen(t, grpc.ChainUnaryInterceptor(append(first, c.UnaryInterceptor(opts))...),
		grpc.StreamInterceptor(c.StreamInterceptor(opts)))
	conn, err := grpc.NewClient(launch.Addr(port), grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithDefaultServiceConfig(`{"methodConfig": [{"name": [{}], "retryPolicy": {"maxAttempts": 2, "initialBackoff": "0.01s",
			"maxBackoff": "0.01s", "backoffMultiplier": 1, "retryableStatusCodes": ["UNAVAILABLE"]}}]}`))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	return conn
}

func guardUnary(ctx context.Context, conn *grpc.ClientConn, pairs ...string) (headers metadata.MD, err error) {
	ctx = metadata.AppendToOutgoingContext(ctx, pairs...)
	_, err = testpb.NewTestServiceClient(conn).EmptyCall(ctx, new(testpb.Empty), grpc.Header(&headers))
	return headers, err
}

// guardStream leaves the stream open until ctx ends.
func guardStream(ctx context.Context, conn *grpc.ClientConn, pairs ...string) (metadata.MD, error) {
	ctx = metadata.AppendToOutgoingContext(ctx, pairs...)
	stream, err := testpb.NewTestServiceClient(conn).StreamingOutputCall(ctx, new(testpb.StreamingOutputCallRequest))
	if err != nil {
		return nil, err
	}
	headers, _ := stream.Header() // Recv gives the error
	_, err = stream.Recv()
	return headers, err
}

func TestInterceptors(t *testing.T) {
	t.Parallel()
	service := guardGRPC(t, guardStart(t, testenv.Write(t, "guard.yaml", guardPolicy)))

	for name, call := range map[string]func(context.Context, *grpc.ClientConn, ...string) (metadata.MD, error){
		"unary": guardUnary, "stream": guardStream,
	} {
		t.Run(name+": allow, delay, deny", func(t *testing.T) {
			h, err := call(t.Context(), service, "x-user", name, "trace-bin", "\xff\x00")
			if err != nil || strings.Join(h.Get("x-quota-remaining"), ",") != "0" {
				t.Fatalf("allow: %v %v", h, err)
			}
			start := time.Now()
			h, err = call(t.Context(), service, "x-user", name)
			if err != nil || strings.Join(h.Get("x-quota-delay-ms"), ",") != "200" || time.Since(start) < 200*time.Millisecond {
				t.Fatalf("delay: %v %v after %v", h, err, time.Since(start))
			}
			h, err = call(t.Context(), service, "x-user", name)
			details := status.Convert(err).Details()
			if status.Code(err) != codes.ResourceExhausted || len(h.Get("retry-after")) != 1 || len(details) != 2 {
				t.Fatalf("deny: %v %v %v", h, err, details)
			}
			info, retry := details[0].(*errdetails.ErrorInfo), details[1].(*errdetails.RetryInfo)
			if info.GetReason() != "OVER_LIMIT" || info.GetMetadata()["limit_name"] != "daily" || retry.GetRetryDelay().AsDuration() <= 0 {
				t.Errorf("details: %v", details)
			}
		})
		t.Run(name+": a handler's UNAVAILABLE is retried", func(t *testing.T) {
			h, err := call(t.Context(), service, "x-user", name+"-retried", "x-fail", "once")
			if err != nil || strings.Join(h.Get("x-quota-delay-ms"), ",") != "200" {
				t.Errorf("the second try: %v %v", h, err)
			}
		})
		t.Run(name+": a handler sends its own headers", func(t *testing.T) {
			h, err := call(t.Context(), service, "x-user", name+"-early", "x-early", "yes")
			if err != nil || len(h.Get("x-own")) != 1 || len(h.Get("x-quota-remaining")) != 1 {
				t.Errorf("%v %v", h, err)
			}
		})
	}

	t.Run("a stream holds its slot until it ends", func(t *testing.T) {
		ctx, hangUp := context.WithCancel(t.Context())
		defer hangUp()
		if _, err := guardStream(ctx, service, "x-worker", "w"); err != nil {
			t.Fatal(err)
		}
		if _, err := guardUnary(t.Context(), service, "x-worker", "w"); status.Code(err) != codes.ResourceExhausted {
			t.Fatalf("beside the stream: %v", err)
		}
		hangUp()
		testenv.Eventually(t, "the slot to be freed", func() bool {
			_, err := guardUnary(t.Context(), service, "x-worker", "w")
			return err == nil
		})
	})
}

func TestInterceptorTakesTheMetersCostFromTheContext(t *testing.T) {
	t.Parallel()
	price := func(ctx context.Context, req any, _ *grpc.UnaryServerInfo, next grpc.UnaryHandler) (any, error) {
		return next(client.WithCost(ctx, 11), req)
	}
	service := guardGRPC(t, guardStart(t, testenv.Path(t, "examples/meter/meter.yaml")), price)
	h, err := guardUnary(t.Context(), service, "x-agent-id", strings.Repeat("ab", 32))
	if err != nil || strings.Join(h.Get("x-quota-remaining"), ",") != "9989" {
		t.Errorf("%v %v", h, err)
	}
	if _, err := guardUnary(t.Context(), service, "x-agent-id", "not hex"); status.Code(err) != codes.InvalidArgument {
		t.Errorf("a malformed agent: %v", err)
	}
}

func TestHealthChecksPassUnmetered(t *testing.T) {
	t.Parallel()
	q := testenv.StartQuotaweir(t, "--policy", testenv.Write(t, "spent.yaml", "{domain: d, limits: [{name: none, quota: 0, per: day}]}"))
	conn := guardGRPC(t, guardClient(t, q.GRPC, client.Options{}))
	for _, others := range []codes.Code{codes.ResourceExhausted, codes.Unavailable} {
		if _, err := guardUnary(t.Context(), conn); status.Code(err) != others {
			t.Errorf("another call: %v, want %v", err, others)
		}
		kubelet := healthpb.NewHealthClient(conn)
		_, checkErr := kubelet.Check(t.Context(), new(healthpb.HealthCheckRequest))
		_, listErr := kubelet.List(t.Context(), new(healthpb.HealthListRequest))
		watch, err := kubelet.Watch(t.Context(), new(healthpb.HealthCheckRequest))
		if err == nil {
			_, err = watch.Recv()
		}
		if err = errors.Join(checkErr, listErr, err); err != nil {
			t.Errorf("while others get %v: %v", others, err)
		}
		q.Kill()
	}
}

// silentConn loses what is written to it once it is silent, as when a NAT forgets it.
type silentConn struct {
	net.Conn
	silent atomic.Bool
}

func (c *silentConn) Write(b []byte) (int, error) {
	if c.silent.Load() {
		return len(b), nil
	}
	return c.Conn.Write(b)
}

// gRPC pings every 10 s at the most, on the real clock.
func TestClientLeavesASilentConnection(t *testing.T) {
	t.Parallel()
	q := testenv.StartQuotaweir(t, "--policy", testenv.Write(t, "guard.yaml", guardPolicy))
	conns := make(chan *silentConn, 16)
	c := guardClient(t, q.GRPC, client.Options{DialOptions: []grpc.DialOption{
		grpc.WithContextDialer(func(ctx context.Context, addr string) (net.Conn, error) {
			conn, err := new(net.Dialer).DialContext(ctx, "tcp", addr)
			if err != nil {
				return nil, err
			}
			wrapped := &silentConn{Conn: conn}
			conns <- wrapped
			return wrapped, nil
		}),
	}})
	works := func(patience time.Duration) bool {
		ctx, cancel := context.WithTimeout(t.Context(), patience)
		defer cancel()
		_, err := c.Check(ctx, client.Request{Attributes: client.Attributes{"team": "red"}})
		return err == nil
	}
	if !works(time.Minute) {
		t.Fatal("the first call failed")
	}
	(<-conns).silent.Store(true)
	if works(200 * time.Millisecond) {
		t.Fatal("a call got through the silent connection")
	}
	for deadline := time.Now().Add(30 * time.Second); !works(time.Second); {
		if time.Now().After(deadline) {
			t.Fatal("calls still fail after 30 s")
		}
	}
}
