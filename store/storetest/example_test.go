package storetest_test

import (
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/store"
	"github.com/quotaweir/quotaweir/store/memory"
	"github.com/quotaweir/quotaweir/store/storetest"
)

func ExampleRun() {
	// In a backend's tests, this is the body of a TestConformance.
	_ = func(t *testing.T) {
		storetest.Run(t, func(_ *testing.T, clock func() time.Time) store.Store {
			return memory.New(memory.Options{Clock: clock})
		})
	}
}
