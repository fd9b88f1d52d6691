package client_test

import (
	"context"
	"crypto/ed25519"
	"log"
	"os"
	"time"

	"github.com/quotaweir/quotaweir/client"
	quotaweirv1 "github.com/quotaweir/quotaweir/gen/quotaweir/v1"
)

func ExampleReporter() {
	seed, err := os.ReadFile("agent.seed") // 32 random bytes
	if err != nil {
		log.Fatal(err)
	}
	reporter, err := client.NewReporter(client.ReporterOptions{
		URL: "http://127.0.0.1:8080", Tenant: "acme", Token: os.Getenv("QUOTAWEIR_TOKEN"),
		KeyID: "k1", Key: ed25519.NewKeyFromSeed(seed),
		SpoolDir: "/var/lib/agent/usage",
		Redact:   []string{"customer-*"},
		OnResult: func(r *quotaweirv1.EventResult) {
			if model := r.GetPolicyDecision().GetFallbackModel(); model != "" {
				log.Println("the budget is spent: switch to", model)
			}
		},
	})
	if err != nil {
		log.Fatal(err)
	}
	defer reporter.Close(context.Background())

	err = reporter.Report(client.Event{
		Agent: client.Agent{ID: "reviewer-1", Type: "reviewer"},
		Node:  client.Node{ID: "gpu-1", Hostname: "gpu-1.internal"},
		Job: client.Job{
			ID: "42", CorrelationID: "review-42", Address: "ucxl://reviewer@customer-7/pulls/42",
			StartedAt: time.Now().Add(-time.Minute), EndedAt: time.Now(), Status: "succeeded",
		},
		Metrics: map[string]float64{"gpu_seconds": 48.5},
	})
	if err != nil {
		log.Println(err)
	}
}
