package redis_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/store"
	"github.com/quotaweir/quotaweir/store/redis"
)

func Example() {
	s, err := redis.Open(redis.Options{URL: "redis://localhost:6379", Timeout: 50 * time.Millisecond})
	if err != nil {
		log.Fatal(err)
	}
	defer s.Close()

	result, err := s.Apply(context.Background(), &store.Op{Charges: []store.Charge{{
		Key:     store.Key{Shard: store.ShardOf("ada"), Name: "burst/ada"},
		Kind:    store.Bucket,
		Amount:  amount.One,
		Ceiling: 20 * amount.One,
		Rate:    10 * amount.One,
		Per:     time.Second,
	}}})
	switch {
	case errors.Is(err, store.ErrUncertain):
		fmt.Println("no answer, and the charge may have been made")
	case err != nil:
		fmt.Println("no answer, and nothing was charged")
	default:
		fmt.Println("applied:", result.Outcome == store.Applied)
	}
}
