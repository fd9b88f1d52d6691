package server_test

import (
	"context"
	"encoding/json"
	"fmt"
	"log"
	"net/http"
	"strings"

	"github.com/quotaweir/quotaweir/policy"
	"github.com/quotaweir/quotaweir/ratelimit"
	"github.com/quotaweir/quotaweir/server"
	"github.com/quotaweir/quotaweir/store/memory"
)

func Example() {
	set, err := policy.Parse("api.yaml", []byte(`{domain: api, limits: [{name: daily, key: [user], quota: 100, per: day}]}`))
	if err != nil {
		log.Fatal(err)
	}
	engine, err := ratelimit.New(set, memory.New(memory.Options{}), ratelimit.Options{})
	if err != nil {
		log.Fatal(err)
	}
	s, err := server.New(server.Options{Engine: engine}) // on two free loopback ports
	if err != nil {
		log.Fatal(err)
	}
	ctx, stop := context.WithCancel(context.Background())
	stopped := make(chan error)
	go func() { stopped <- s.Serve(ctx) }()

	response, err := http.Post("http://"+s.HTTPAddr()+"/v1/check", "application/json", strings.NewReader(`{"attributes": {"user": "ann"}}`))
	if err != nil {
		log.Fatal(err)
	}
	var answer struct {
		Decision string
		Limits   []struct{ Remaining float64 }
	}
	if err := json.NewDecoder(response.Body).Decode(&answer); err != nil {
		log.Fatal(err)
	}
	response.Body.Close()
	fmt.Println(answer.Decision, answer.Limits[0].Remaining)

	stop()
	if err := <-stopped; err != nil {
		log.Fatal(err)
	}
	// Output: DECISION_ALLOW 99
}
