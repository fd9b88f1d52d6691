package redis_test

import (
	"testing"
	"time"

	"github.com/quotaweir/quotaweir/internal/testbed/testenv"
	"github.com/quotaweir/quotaweir/store"
	"github.com/quotaweir/quotaweir/store/redis"
	"github.com/quotaweir/quotaweir/store/storetest"
)

func conform(t *testing.T, url string) {
	t.Helper()
	storetest.Run(t, func(t *testing.T, clock func() time.Time) store.Store {
		return open(t, redis.Options{URL: url, Prefix: "[*" + freshPrefix(), Clock: clock})
	})
}

func TestConformance(t *testing.T) {
	t.Parallel()
	conform(t, testenv.StartRedis(t).URL())
}

func TestConformanceOnCluster(t *testing.T) {
	t.Parallel()
	conform(t, testenv.StartRedisCluster(t, 3).URL())
}
