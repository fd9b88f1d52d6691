package ledger_test

import (
	"context"
	"fmt"
	"log"
	"maps"
	"os"
	"slices"

	"google.golang.org/grpc"

	"github.com/quotaweir/quotaweir/ledger"
	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/ratelimit"
	"github.com/quotaweir/quotaweir/store/memory"
)

// A program that embeds the engine adds the ledger to its own gRPC server.
func Example() {
	ctx, stop := context.WithCancel(context.Background())
	set, err := policy.Parse("api.yaml", []byte(`
domain: api
access_keys: {header: x-access-key}
limits:
  - {name: units, key: [tenant], quota: 1000, per: cycle, record: true}`))
	if err != nil {
		log.Fatal(err)
	}
	counters := memory.New(memory.Options{})
	engine, err := ratelimit.New(set, counters, ratelimit.Options{})
	if err != nil {
		log.Fatal(err)
	}
	go engine.Run(ctx)

	l, err := ledger.Open(ctx, ledger.Config{
		Postgres: os.Getenv("EXAMPLE_POSTGRES"), Engine: engine, Store: counters,
		AdminToken: func() string { return os.Getenv("EXAMPLE_ADMIN_TOKEN") },
	})
	if err != nil {
		log.Fatal(err)
	}
	server := grpc.NewServer()
	l.Register(server)
	fmt.Println(slices.Min(slices.Collect(maps.Keys(server.GetServiceInfo()))))

	stop() // a real program serves here, until it is told to stop
	l.Run(ctx)
	l.Close()
	// Output: quotaweir.v1.AccountService
}
