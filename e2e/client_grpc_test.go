package e2e

import (
	"context"
	"net"
	"strings"
	"testing"
	"time"

	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/health"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/quotaweir/quotaweir/client"
	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
)

// guardGRPC serves gRPC's health service behind the interceptors: it has a unary
// method and a stream. Interceptors in first run before ours.
func guardGRPC(t *testing.T, c *client.Client, first ...grpc.UnaryServerInterceptor) healthpb.HealthClient {
	t.Helper()
	server := grpc.NewServer(
		grpc.ChainUnaryInterceptor(append(first, c.UnaryInterceptor(client.GuardOptions{}))...),
		grpc.StreamInterceptor(c.StreamInterceptor(client.GuardOptions{})),
	)
	healthpb.RegisterHealthServer(server, health.NewServer())
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(server.Stop)
	conn, err := grpc.NewClient(listener.Addr().String(), grpc.WithTransportCredentials(insecure.NewCredentials()))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	return healthpb.NewHealthClient(conn)
}

func guardUnary(ctx context.Context, service healthpb.HealthClient, pairs ...string) (headers metadata.MD, err error) {
	_, err = service.Check(metadata.AppendToOutgoingContext(ctx, pairs...), &healthpb.HealthCheckRequest{}, grpc.Header(&headers))
	return headers, err
}

// guardStream leaves the stream open until ctx ends.
func guardStream(ctx context.Context, service healthpb.HealthClient, pairs ...string) (metadata.MD, error) {
	stream, err := service.Watch(metadata.AppendToOutgoingContext(ctx, pairs...), &healthpb.HealthCheckRequest{})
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

	for name, call := range map[string]func(context.Context, healthpb.HealthClient, ...string) (metadata.MD, error){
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
