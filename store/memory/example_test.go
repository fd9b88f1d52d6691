package memory_test

import (
	"context"
	"fmt"
	"log"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/store"
	"github.com/quotaweir/quotaweir/store/memory"
)

func Example() {
	s := memory.New(memory.Options{})
	op := &store.Op{Charges: []store.Charge{{
		Key:     store.Key{Shard: store.ShardOf("ada"), Name: "daily/ada"},
		Kind:    store.Window,
		Amount:  2 * amount.One,
		Ceiling: 5 * amount.One,
		TTL:     24 * time.Hour,
	}}}
	for range 3 {
		result, err := s.Apply(context.Background(), op)
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(result.Levels[0].Used, "used, applied:", result.Outcome == store.Applied)
	}
	// Output:
	// 0 used, applied: true
	// 2 used, applied: true
	// 4 used, applied: false
}
