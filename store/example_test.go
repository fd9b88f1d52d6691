package store_test

import (
	"fmt"
	"time"

	"github.com/quotaweir/quotaweir/amount"
	"github.com/quotaweir/quotaweir/store"
)

// A bucket of 10 that refills by 2 a second is full. When does a charge of 3 fit?
func ExampleLevel_Drained() {
	level := store.Level{Used: 10 * amount.One}
	fmt.Println(level.Drained(7*amount.One, 2*amount.One, time.Second))
	// Output: 1.5s
}
