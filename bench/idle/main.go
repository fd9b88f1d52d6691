// Command idle is a rate-limit service that answers OK and does nothing else:
// what gRPC alone costs, with generated types and quotaweir's settings.
package main

import (
	"context"
	"flag"
	"log"
	"net"
	"runtime/debug"
	"strconv"

	rlsv3 "github.com/envoyproxy/go-control-plane/envoy/service/ratelimit/v3"
	"google.golang.org/grpc"

	"github.com/quotaweir/quotaweir/internal/grpctune"
)

type service struct{}

func (service) ShouldRateLimit(context.Context, *rlsv3.RateLimitRequest) (*rlsv3.RateLimitResponse, error) {
	return &rlsv3.RateLimitResponse{OverallCode: rlsv3.RateLimitResponse_OK}, nil
}

func main() {
	port := flag.Int("port", 8081, "loopback port to listen on")
	flag.Parse()
	debug.SetGCPercent(800) // the most that quotaweir gives a small heap
	listener, err := new(net.ListenConfig).Listen(context.Background(), "tcp", "127.0.0.1:"+strconv.Itoa(*port))
	if err != nil {
		log.Fatal(err)
	}
	server := grpc.NewServer(grpctune.Options()...)
	rlsv3.RegisterRateLimitServiceServer(server, service{})
	log.Fatal(server.Serve(listener))
}
