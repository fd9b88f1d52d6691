// Command embedded decides requests in its own process, with no server: go run ./examples/embedded
package main

import (
	"context"
	"fmt"
	"log"
	"time"

	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/ratelimit"
	"github.com/quotaweir/quotaweir/store/memory"
)

const exports = `
domain: exports
limits:
  - name: daily
    key: [user]
    quota: 2
    per: day
    rolling: true
    over: {action: delay, delay: 100ms, until: 3}
`

func main() {
	if err := run(context.Background()); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context) error {
	set, err := policy.Parse("exports.yaml", []byte(exports))
	if err != nil {
		return err
	}
	// To share counters among processes, pass a store from redis.Open and start engine.Run.
	engine, err := ratelimit.New(set, memory.New(memory.Options{}), ratelimit.Options{})
	if err != nil {
		return err
	}
	for range 4 {
		d, err := engine.Check(ctx, &ratelimit.Request{Attributes: policy.Attributes{{Name: "user", Value: "ada"}}})
		if err != nil {
			return err
		}
		time.Sleep(d.Delay) // the engine never waits
		fmt.Println(d.Verdict, d.Delay)
	}
	return nil
}
