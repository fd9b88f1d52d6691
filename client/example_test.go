package client_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"

	"google.golang.org/grpc"

	"github.com/quotaweir/quotaweir/client"
)

func ExampleClient_Middleware() {
	quota, err := client.New("127.0.0.1:8081", client.Options{})
	if err != nil {
		log.Fatal(err)
	}
	mux := http.NewServeMux()
	mux.HandleFunc("POST /v1/assert", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "stored") })
	log.Fatal(http.ListenAndServe("127.0.0.1:9000", quota.Middleware(client.GuardOptions{FailOpen: true})(mux)))
}

func ExampleClient_UnaryInterceptor() {
	quota, err := client.New("127.0.0.1:8081", client.Options{})
	if err != nil {
		log.Fatal(err)
	}
	defer quota.Close()
	server := grpc.NewServer(
		grpc.ChainUnaryInterceptor(quota.UnaryInterceptor(client.GuardOptions{})),
		grpc.ChainStreamInterceptor(quota.StreamInterceptor(client.GuardOptions{})),
	)
	defer server.Stop()
}

func ExampleClient_Reserve() {
	quota, err := client.New("127.0.0.1:8081", client.Options{Domain: "jobs"})
	if err != nil {
		log.Fatal(err)
	}
	defer quota.Close()

	ctx := context.Background()
	d, err := quota.Reserve(ctx, client.Request{
		Attributes: client.Attributes{"team": "search"},
		Usage:      client.Usage{"gpu_seconds": 600},
	})
	if denied, ok := errors.AsType[*client.DeniedError](err); ok {
		fmt.Println("try again in", denied.Decision.GetRetryAfter().AsDuration())
		return
	} else if err != nil {
		fmt.Println(err)
		return
	}
	// The job runs here, on d.GetFallbackModel() if that is set.
	if err := d.Settle(ctx, client.Usage{"gpu_seconds": 412.5}); err != nil {
		fmt.Println(err)
	}
}

// With no server to ask, the middleware refuses requests unless it is told to fail open.
func ExampleGuardOptions() {
	quota, err := client.New("unix:///nowhere/quotaweir.sock", client.Options{})
	if err != nil {
		log.Fatal(err)
	}
	defer quota.Close()

	handler := http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		fmt.Println("handled; degraded:", client.FromContext(r.Context()).GetDegraded())
	})
	for _, open := range []bool{false, true} {
		w := httptest.NewRecorder()
		quota.Middleware(client.GuardOptions{FailOpen: open})(handler).ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/", nil))
		fmt.Println(w.Code)
	}
	// Output:
	// 503
	// handled; degraded: true
	// 200
}
